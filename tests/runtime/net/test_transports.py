"""Both transports pass the same tests."""

import json
import socket
import ssl
from dataclasses import replace
from functools import partial

import pytest
import trio
import trio_websocket
import trustme

from fuzz import cast
from quotewire import HttpRequest, Send, Session, UsageError, events
from quotewire._core.framing import MAX_MESSAGE_BYTES
from quotewire.testing import LongshotVenue
from quotewire_runtime._net import direct as _direct
from quotewire_runtime._net import trio_websocket as _trio_websocket
from quotewire_runtime._net.dispatch import NO_QUOTES
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._net.http import HttpClient
from quotewire_runtime._net.network import Network
from quotewire_runtime._net.server import listen, port_of
from quotewire_runtime._tools.sim import SimServer

AUTHORITY = trustme.CA()


NETWORKS = {
    "direct": {},
    "trio-websocket": {"transport": "trio-websocket"},
    "urgent": {"is_urgent": True},
    "busy": {"busy_poll": True},
}


@pytest.fixture(params=NETWORKS.values(), ids=NETWORKS)
def network(request, tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    return partial(Network, **request.param, ca_file=tmp_path / "ca.pem")


def server_tls(host="127.0.0.1"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    AUTHORITY.issue_cert(host).configure_cert(context)
    return context


class Talker(Session):
    """Says its piece as soon as it connects, and keeps what it hears."""

    def __init__(self, url, messages=()):
        super().__init__(url, ["any"], None)
        self._messages, self.heard = messages, []

    def _topic(self, name):
        return name

    def _on_open(self):
        for message in self._messages:
            self._emit(Send(message))

    def _on_message(self, text):
        self.heard.append(text)


async def drive(nursery, engine, network, api_url=None):
    """Returns a function that waits for an event."""
    driver, seen = (
        Driver(engine, network, api_url, replace(NO_QUOTES, write_ahead=lambda _: True)),
        [],
    )
    driver.observers.append(seen.append)
    await nursery.start(driver.run)

    async def until(kind=(), check=lambda: False):
        with trio.fail_after(30):
            while not ((found := [e for e in seen if isinstance(e, kind)]) or check()):
                await trio.sleep(0.01)
        return found and found[0]

    return until


async def serve(nursery, handler, tls=None):
    async def accept(request):
        await handler(await request.accept())

    server = partial(trio_websocket.serve_websocket, max_message_size=10**7)
    port = (await nursery.start(server, accept, "127.0.0.1", 0, tls)).port
    return f"{'wss' if tls else 'ws'}://127.0.0.1:{port}/"


async def serve_raw(nursery, handler):
    listeners = await listen("127.0.0.1", 0)
    await nursery.start(trio.serve_listeners, handler, listeners)
    return port_of(listeners)


@pytest.mark.parametrize("secure", [False, True])
async def test_from_login_to_fill_and_reconciliation(nursery, network, secure):
    venue = LongshotVenue(rfqs_per_second=30, rivals=0)
    port = await nursery.start(SimServer([venue], server_tls() if secure else None).serve)
    origin = f"{'s' * secure}://127.0.0.1:{port}"
    maker = cast.new_maker(venue, api_url=f"http{origin}")
    maker._url = f"ws{origin}/ws"
    until = await drive(nursery, maker, network(), f"http{origin}")
    assert (await until(events.Reconciled)).problem is None
    assert (await until(events.Filled)).fill.id in venue.exchange.positions


@pytest.mark.parametrize(("host", "trusted"), [("127.0.0.1", False), ("other.test", True)])
async def test_tls_is_verified(nursery, network, host, trusted):
    port = await nursery.start(SimServer([LongshotVenue()], server_tls(host)).serve)
    until = await drive(
        nursery,
        Talker(f"wss://127.0.0.1:{port}/ws"),
        network(**{} if trusted else {"ca_file": None}),
    )
    assert "TLS certificate refused" in (await until(events.Disconnected)).reason


@pytest.mark.parametrize("secure", [False, True])
async def test_partial_writes_arrive_whole_and_in_order(nursery, network, secure, monkeypatch):
    async def small_buffer(self, host, port, dial=Network.dial):
        stream = await dial(self, host, port)
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        return stream

    async def echo(websocket):
        while True:
            await websocket.send_message(await websocket.get_message())

    monkeypatch.setattr(Network, "dial", small_buffer)
    messages = [str(n) * size for n, size in enumerate((90_000, 1, 125, 126, 70_000, 0, 5))]
    talker = Talker(await serve(nursery, echo, server_tls() if secure else None), messages)
    until = await drive(nursery, talker, network())
    await until(events.Disconnected, lambda: len(talker.heard) == len(messages))
    assert talker.heard == messages


async def test_a_peer_that_stops_reading_is_dropped(nursery, network, monkeypatch):
    for module in (_direct, _trio_websocket):
        monkeypatch.setattr(module, "WRITE_PATIENCE", 0.2)
    url = await serve(nursery, lambda _: trio.sleep_forever())
    until = await drive(nursery, Talker(url, ["x" * 60_000] * 600), network())
    assert (await until(events.Disconnected)).reason == "the venue stopped reading"


async def test_pings_are_answered_and_an_oversized_message_is_refused(nursery, network):
    async def rude(websocket):
        await websocket.ping()
        for message in (b"binary", "text"):
            await websocket.send_message(message)
        with trio.move_on_after(5):
            try:
                await websocket.send_message("x" * (MAX_MESSAGE_BYTES + 1))
            except trio_websocket.ConnectionClosed:
                return
            await trio.sleep_forever()

    until = await drive(nursery, talker := Talker(await serve(nursery, rude)), network())
    assert "larger than" in (await until(events.Disconnected)).reason
    assert (talker.heard, talker.ignored) == (["text"], 1)


@pytest.mark.parametrize(
    ("reply", "least_wait"),
    [
        (b"HTTP/1.1 429 Too Many\r\nRetry-After: 77\r\nContent-Length: 2\r\n\r\nno", 77),
        (b"HTTP/1.1 429 Too Many\r\nRetry-After: 77\r\n\r\n", 77),
        (b"HTTP/1.0 429 Too Many\r\nRetry-After: 77\r\nContent-Length: 0\r\n\r\n", 77),
        (b"HTTP/1.1 302 Found\r\nLocation: /x\r\nContent-Length: 0\r\n\r\n", 0),
        (b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n", 0),
        (b"SSH-2.0\r\n\r\n", 0),
        (b"", 0),
    ],
)
async def test_a_failed_handshake_backs_off(nursery, network, reply, least_wait):
    async def answer(stream):
        await stream.receive_some()
        await stream.send_all(reply)

    until = await drive(
        nursery, Talker(f"ws://127.0.0.1:{await serve_raw(nursery, answer)}/"), network()
    )
    event = await until(events.Disconnected)
    assert event.retry_in >= least_wait
    assert "took longer" not in event.reason


async def test_a_closed_port_backs_off(nursery, network):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        until = await drive(
            nursery, Talker(f"ws://127.0.0.1:{unused.getsockname()[1]}/"), network()
        )
        assert "cannot connect" in (await until(events.Disconnected)).reason


@pytest.mark.parametrize("status", [200, 407])
async def test_a_connect_proxy(nursery, network, status):
    port, requests = await nursery.start(SimServer([LongshotVenue()], server_tls()).serve), []

    async def pump(source, sink):
        async for data in source:
            await sink.send_all(data)

    async def proxy(client):
        requests.append(await client.receive_some())
        await client.send_all(b"HTTP/1.1 %d Whatever\r\n\r\n" % status)
        async with (
            await trio.open_tcp_stream("127.0.0.1", port) as venue,
            trio.open_nursery() as pumps,
        ):
            pumps.start_soon(pump, client, venue)
            pumps.start_soon(pump, venue, client)

    through = network(proxy=f"http://me:p%40ss@127.0.0.1:{await serve_raw(nursery, proxy)}")
    talker = Talker(f"wss://127.0.0.1:{port}/ws", ['{"type":"auth"}'])
    event = await (await drive(nursery, talker, through))(events.Disconnected, lambda: talker.heard)
    assert requests[0].startswith(b"CONNECT 127.0.0.1:%d " % port)
    assert b"Basic bWU6cEBzcw==" in requests[0]
    assert json.loads(talker.heard[0])["nonce"] if status == 200 else "HTTP 407" in event.reason


def test_the_environments_proxy_is_not_for_loopback(monkeypatch):
    monkeypatch.setenv("https_proxy", "proxy.invalid:3128")
    monkeypatch.setenv("no_proxy", "near.invalid")
    hosts = ("venue.invalid", "near.invalid", "127.0.0.1")
    assert [Network().proxy_for(host) for host in hosts] == [
        "http://proxy.invalid:3128",
        None,
        None,
    ]


def test_all_proxy_is_used_or_refused_but_never_bypassed(monkeypatch):
    for name in ("https_proxy", "HTTPS_PROXY", "all_proxy", "no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ALL_PROXY", "http://proxy.invalid:3128")
    assert Network().proxy_for("venue.invalid") == "http://proxy.invalid:3128"
    monkeypatch.setenv("ALL_PROXY", "socks5://proxy.invalid:1080")
    with pytest.raises(UsageError, match="ALL_PROXY must look like http"):
        Network().proxy_for("venue.invalid")


async def redirecting(nursery):
    async def answer(stream):
        await stream.receive_some()
        head = b"Location: wss://new.invalid/ws?key=hush\r\nRetry-After: 9\r\nContent-Length: 0"
        await stream.send_all(b"HTTP/1.1 308 Moved\r\n%s\r\n\r\n" % head)

    return await serve_raw(nursery, answer)


async def test_a_redirected_handshake_names_its_target(nursery, network):
    until = await drive(nursery, Talker(f"ws://127.0.0.1:{await redirecting(nursery)}/"), network())
    reason = (await until(events.Disconnected)).reason
    assert "HTTP 308, moved to wss://new.invalid/ws; if" in reason
    assert reason.endswith("retry after 9")


async def get(url, **network):
    client = HttpClient(Network(**network), url)
    try:
        return await client.send(HttpRequest(1, "GET", f"{url}/v1/mm/max_payouts", {}, b"", 30))
    finally:
        await client.aclose()


async def test_an_http_redirect_is_reported_and_not_followed(nursery):
    reply = await get(f"http://127.0.0.1:{await redirecting(nursery)}")
    assert (reply.status, reply.retry_after, reply.location[:17]) == (308, "9", "wss://new.invalid")


@pytest.mark.parametrize(
    ("host", "trusted", "status"),
    [("127.0.0.1", True, 200), ("127.0.0.1", False, 0), ("other.test", True, 0)],
)
async def test_the_http_client_verifies_tls(nursery, tmp_path, host, trusted, status):
    AUTHORITY.cert_pem.write_to_path(ca_file := tmp_path / "ca.pem")
    port = await nursery.start(SimServer([LongshotVenue()], server_tls(host)).serve)
    reply = await get(f"https://127.0.0.1:{port}", ca_file=ca_file if trusted else None)
    assert reply.status == status
    assert status or "CERTIFICATE" in reply.error.upper()
