"""The peers on a real socket: `python -m bench.clients NAME URL CA_FILE`."""

import asyncio
import socket
import ssl
import sys
from contextlib import suppress
from typing import Any

from bench import peers
from quotewire import Framing


def docs_style(url: str, tls: ssl.SSLContext) -> None:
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


def tuned(url: str, tls: ssl.SSLContext) -> None:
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


def echo(url: str, tls: ssl.SSLContext) -> None:
    framing = Framing(url)
    plain = socket.create_connection((framing.host, framing.port))
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection = tls.wrap_socket(plain, server_hostname=framing.host)
    connection.sendall(framing.outgoing())
    list(framing.feed(connection.recv(65_536)))
    for message in peers.login_messages():
        connection.sendall(framing.send(message))
        list(framing.feed(connection.recv(65_536)))
    while data := connection.recv(65_536):
        connection.sendall(data)


if __name__ == "__main__":
    name, url, ca_file = sys.argv[1:]
    client = {"docs": docs_style, "tuned": tuned, "echo": echo}[name]
    with suppress(Exception):  # the gateway hangs up rudely, and notices missing quotes itself
        client(url, ssl.create_default_context(cafile=ca_file))
