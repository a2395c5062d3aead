"""The peers on a real socket: `python -m bench.clients NAME URL CA_FILE`."""

import asyncio
import select
import socket
import ssl
import sys
from contextlib import suppress
from typing import Any

from bench import peers
from bench.workload import KEY
from quotewire import Framing
from quotewire.signing import PresignedSigner


def docs_style(url: str, tls: ssl.SSLContext | None) -> None:
    from websockets.asyncio.client import connect

    async def main() -> None:
        answer = peers.docs_style()
        # No keep-alive pings: the gateway does not answer them.
        async with connect(url, ssl=tls, proxy=None, ping_interval=None) as websocket:
            for message in peers.login_messages():
                await websocket.send(message)
            async for frame in websocket:
                if quote := answer(frame):
                    await websocket.send(quote)

    asyncio.run(main())


def tuned(url: str, tls: ssl.SSLContext | None) -> None:
    import picows
    import uvloop

    answer, text = peers.stateless(peers.coincurve_signer()), picows.WSMsgType.TEXT

    class Listener(picows.WSListener):
        def on_ws_connected(self, transport: Any) -> None:
            for message in peers.login_messages():
                transport.send(text, message.encode())

        def on_ws_frame(self, transport: Any, frame: Any) -> None:
            if frame.msg_type == text and (quote := answer(frame.get_payload_as_memoryview())):
                transport.send(text, quote.encode())

    async def main() -> None:
        transport, _ = await picows.ws_connect(Listener, url, ssl_context=tls)
        await transport.wait_disconnected()

    uvloop.run(main())


def _blocking(url: str, tls: ssl.SSLContext | None) -> tuple[socket.socket, Framing]:
    framing = Framing(url)
    connection = socket.create_connection((framing.host, framing.port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if tls is not None:
        connection = tls.wrap_socket(connection, server_hostname=framing.host)
    connection.sendall(framing.outgoing())
    list(framing.feed(connection.recv(65_536)))
    for message in peers.login_messages():
        connection.sendall(framing.send(message))
        list(framing.feed(connection.recv(65_536)))
    return connection, framing


def presigned_floor(url: str, tls: ssl.SSLContext | None) -> None:
    signer = PresignedSigner(KEY)
    answer = peers.stateless(signer.sign)
    connection, framing = _blocking(url, tls)
    while True:
        while not select.select([connection], [], [], 0)[0] and signer.refill():
            pass
        for frame in framing.feed(connection.recv(65_536)):
            if not isinstance(frame, str):
                return
            if quote := answer(frame):
                connection.sendall(framing.send(quote))


def echo(url: str, tls: ssl.SSLContext | None) -> None:
    connection, _ = _blocking(url, tls)
    while data := connection.recv(65_536):
        connection.sendall(data)


if __name__ == "__main__":
    name, url, ca_file = sys.argv[1:]
    client = {"docs": docs_style, "tuned": tuned, "floor": presigned_floor, "echo": echo}[name]
    with suppress(Exception):  # the gateway hangs up rudely, and notices missing quotes itself
        client(url, ssl.create_default_context(cafile=ca_file) if url.startswith("wss") else None)
