"""Proxies, trusted certificates and the HTTP client's failures."""

import socket
import ssl

import pytest
import trio
import trio.testing

from quotewire import HttpRequest, UsageError
from quotewire_runtime._net import http as _http
from quotewire_runtime._net.http import HttpClient
from quotewire_runtime._net.network import Network, OwnResolver, _tunnel, describe
from tests.runtime.net.test_transports import get, serve_raw


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in ("https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


async def answering(nursery, reply):
    async def answer(stream):
        await stream.receive_some()
        await stream.send_all(reply)

    return await serve_raw(nursery, answer)


def test_certificates_and_names_are_checked_and_a_missing_ca_file_is_named(tmp_path):
    assert (Network().tls.verify_mode, Network().tls.check_hostname) == (ssl.CERT_REQUIRED, True)
    with pytest.raises(UsageError, match=r"ca_file: cannot load .*none\.pem: No such file"):
        assert Network(ca_file=tmp_path / "none.pem").tls


@pytest.mark.parametrize("proxy", ["https://p:1", "http://:1", "http://p:0", "http://p:x"])
def test_a_proxy_that_cannot_be_used_is_refused(monkeypatch, proxy):
    assert Network().proxy_for("venue.invalid") is None
    monkeypatch.setenv("https_proxy", proxy)
    with pytest.raises(UsageError, match="https_proxy must look like"):
        Network().proxy_for("venue.invalid")
    assert Network(proxy="http://own").proxy_for("venue.invalid") == "http://own"


async def test_a_proxy_with_no_port_or_login_and_a_refusal_that_closes_the_socket(monkeypatch):
    ours, theirs = (trio.SocketStream(each) for each in trio.socket.socketpair())
    dialled = []

    async def open_tcp_stream(*address):
        dialled.append(address)
        return ours

    monkeypatch.setattr(trio, "open_tcp_stream", open_tcp_stream)
    async with theirs:
        await theirs.send_all(b"HTTP/1.1 300 No\r\n\r\n")
        with pytest.raises(OSError, match="refused CONNECT with HTTP 300"):
            await Network(proxy="http://proxy.invalid").dial("::1", 9)
        assert await theirs.receive_some() == b"CONNECT [::1]:9 HTTP/1.1\r\nHost: [::1]:9\r\n\r\n"
    assert (dialled, ours.socket.fileno()) == ([("proxy.invalid", 80)], -1)


@pytest.mark.parametrize("reply", [b"HTTP/1.1 299 Yes\r\n\r\n", b"junk\r\n\r\n", None])
async def test_a_proxys_answer(reply):
    ours, theirs = trio.testing.memory_stream_pair()
    await (theirs.send_all(reply) if reply else theirs.aclose())
    if reply and reply.startswith(b"HTTP"):
        assert await _tunnel(ours, "venue.invalid:9", None) is None
    else:
        with pytest.raises(OSError, match="did not answer CONNECT"):
            await _tunnel(ours, "venue.invalid:9", None)


async def test_a_raw_socket_does_not_block(nursery):
    with await Network().dial_raw("127.0.0.1", await answering(nursery, b"")) as raw:
        assert not raw.getblocking()


async def test_a_slow_lookup_can_be_given_up(monkeypatch):
    ours, theirs = socket.socketpair()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: ours.recv(1))
    with ours, theirs, trio.move_on_after(0.01) as scope:
        ours.settimeout(2)
        await OwnResolver().getaddrinfo("venue.invalid", 9)
    assert scope.cancelled_caught


def test_a_failure_is_described_by_its_root_cause():
    wordless, worded, caused = OSError(), OSError("outer"), OSError("outer")
    wordless.__context__ = worded.__context__ = caused.__cause__ = OSError("inner")
    described = map(describe, (wordless, worded, caused, TimeoutError()))
    assert list(described) == ["inner", "outer", "inner", "TimeoutError"]


@pytest.mark.parametrize(("limit", "status"), [(5, 200), (4, 0)])
async def test_a_reply_that_is_too_large_is_a_failure(nursery, monkeypatch, limit, status):
    monkeypatch.setattr(_http, "MAX_BODY_BYTES", limit)
    port = await answering(nursery, b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")
    reply = await get(f"http://127.0.0.1:{port}")
    assert (reply.status, reply.body) == (status, b"hello" if status else b"")


@pytest.mark.parametrize(("path", "error"), [("/", "timed out"), ("/\0", "non-printable")])
async def test_a_request_that_fails_is_a_reply_with_no_status(nursery, monkeypatch, path, error):
    monkeypatch.setenv("all_proxy", "socks9://not-for-loopback.invalid")
    url = f"http://127.0.0.1:{await serve_raw(nursery, lambda _: trio.sleep_forever())}"
    client = HttpClient(Network(), url)
    reply = await client.send(HttpRequest(1, "GET", url + path, {}, b"", 0.05))
    await client.aclose()
    assert (reply.status, error in reply.error) == (0, True)
