"""A small HTTP server on h11, for the simulator and the metrics endpoint."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

import h11
import trio

from quotewire import HttpReply, HttpRequest, UsageError

MAX_REQUEST_BYTES = 1 << 20
IDLE_TIMEOUT = 30.0

Respond = Callable[[HttpRequest], HttpReply]
# Takes over a connection, given its request and every byte read from it so far.
Upgrade = Callable[[HttpRequest, bytes], Awaitable[None]]


async def listen(host: str, port: int) -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(port, host=host)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot listen on {host}:{port}: {error}") from None


def port_of(listeners: list[trio.SocketListener]) -> int:
    return int(listeners[0].socket.getsockname()[1])


async def serve_http(
    stream: trio.abc.Stream, respond: Respond, content_type: str, upgrade: Upgrade | None = None
) -> None:
    http = h11.Connection(h11.SERVER)
    with suppress(h11.ProtocolError, trio.BrokenResourceError, trio.TooSlowError):
        while True:
            with trio.fail_after(IDLE_TIMEOUT):
                request, raw = await _read_request(http, stream)
            if request is None:
                return
            if upgrade and request.headers.get("upgrade", "").lower() == "websocket":
                return await upgrade(request, raw)
            reply = respond(request)
            headers = [("Content-Type", content_type), ("Content-Length", str(len(reply.body)))]
            headers += [("Retry-After", reply.retry_after)] if reply.retry_after else []
            head = http.send(h11.Response(status_code=reply.status, headers=headers))
            body = b"" if request.method == "HEAD" else http.send(h11.Data(reply.body))
            with trio.fail_after(IDLE_TIMEOUT):
                await stream.send_all(head + body + http.send(h11.EndOfMessage()))
            http.start_next_cycle()


async def _read_request(
    http: h11.Connection, stream: trio.abc.Stream
) -> tuple[HttpRequest | None, bytes]:
    head, body, raw = None, b"", b""
    while len(raw) <= MAX_REQUEST_BYTES:
        event = http.next_event()
        if event is h11.NEED_DATA:
            data = bytes(await stream.receive_some())
            raw += data
            http.receive_data(data)
        elif isinstance(event, h11.Request):
            head = event
        elif isinstance(event, h11.Data):
            body += event.data
        elif isinstance(event, h11.EndOfMessage) and head is not None:
            headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
            return HttpRequest(0, head.method.decode(), head.target.decode(), headers, body, 0), raw
        else:
            break
    return None, raw
