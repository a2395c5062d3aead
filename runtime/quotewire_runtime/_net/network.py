"""How to reach one venue: TCP, an optional CONNECT proxy, and the certificates to trust."""

import base64
import functools
import os
import socket
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

import h11
import trio

from quotewire import UsageError
from quotewire_runtime._base.errors import first_error
from quotewire_runtime._base.log import hide
from quotewire_runtime._config.reader import is_loopback

# A peer that takes no bytes for this long, or lets this many pile up, is treated as gone.
WRITE_PATIENCE = 5.0
MAX_BACKLOG_BYTES = 1 << 20
STOPPED_READING = "the venue stopped reading"
_PROXY_VARIABLES = ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY")


@dataclass(frozen=True)
class Network:
    transport: str = "direct"
    busy_poll: bool = False
    ca_file: Path | None = None
    proxy: str | None = None
    is_urgent: bool = False  # its microseconds count, and its quotes cannot be withdrawn

    @property
    def tls(self) -> ssl.SSLContext:
        return _tls_context(self.ca_file)

    def proxy_for(self, host: str) -> str | None:
        if self.proxy or is_loopback(host) or proxy_bypass_environment(host):
            return self.proxy
        name = next((name for name in _PROXY_VARIABLES if os.environ.get(name)), None)
        if name is None:
            return None
        proxy = os.environ[name]
        proxy = proxy if "://" in proxy else f"http://{proxy}"
        try:
            parts = urlsplit(proxy)
            if parts.scheme != "http" or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise UsageError(
                f"{name} must look like http://host:port; to connect directly, unset it or add "
                f"{host} to NO_PROXY"
            ) from None
        hide(parts.password or "")
        return proxy

    async def dial(self, host: str, port: int) -> trio.SocketStream:
        proxy = urlsplit(self.proxy_for(host) or "")
        if proxy.hostname is None:
            return await trio.open_tcp_stream(host, port)
        stream = await trio.open_tcp_stream(proxy.hostname, proxy.port or 80)
        try:
            target = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            login = f"{unquote(proxy.username or '')}:{unquote(proxy.password or '')}"
            await _tunnel(stream, target, login if proxy.username else None)
        except BaseException:
            stream.socket.close()
            raise
        return stream

    async def dial_raw(self, host: str, port: int) -> socket.socket:
        stream = await self.dial(host, port)
        raw = socket.socket(fileno=stream.socket.detach())
        raw.setblocking(False)
        return raw


class OwnResolver(trio.abc.HostnameResolver):
    """Looks names up in threads of its own, as a strategy can use up trio's shared ones."""

    def __init__(self) -> None:
        self._limiter = trio.CapacityLimiter(16)

    async def getaddrinfo(self, *args: Any, **options: Any) -> Any:
        return await self._in_thread(functools.partial(socket.getaddrinfo, *args, **options))

    async def getnameinfo(self, *args: Any, **options: Any) -> Any:
        return await self._in_thread(functools.partial(socket.getnameinfo, *args, **options))

    async def _in_thread(self, look_up: Callable[[], object]) -> object:
        return await trio.to_thread.run_sync(look_up, abandon_on_cancel=True, limiter=self._limiter)


@contextmanager
def own_resolver() -> Iterator[None]:
    """One that the surrounding program has chosen stays."""
    if theirs := trio.socket.set_custom_hostname_resolver(OwnResolver()):
        trio.socket.set_custom_hostname_resolver(theirs)
    try:
        yield
    finally:
        if not theirs:
            trio.socket.set_custom_hostname_resolver(None)


@functools.cache
def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise UsageError(f"ca_file: cannot load {ca_file}: {error.strerror}") from None


async def _tunnel(stream: trio.SocketStream, target: str, login: str | None) -> None:
    headers = [("Host", target)]
    if login is not None:
        headers.append(
            ("Proxy-Authorization", f"Basic {base64.b64encode(login.encode()).decode()}")
        )
    http = h11.Connection(h11.CLIENT)
    try:
        await stream.send_all(
            http.send(h11.Request(method="CONNECT", target=target, headers=headers))
        )
        while not isinstance(reply := http.next_event(), h11.Response):
            if reply is h11.NEED_DATA:
                http.receive_data(await stream.receive_some())
    except (h11.ProtocolError, trio.BrokenResourceError):
        raise OSError("the proxy did not answer CONNECT") from None
    if not 200 <= reply.status_code < 300:
        raise OSError(f"the proxy refused CONNECT with HTTP {reply.status_code}")


def describe(error: BaseException) -> str:
    """The root cause of a network failure, in one line."""
    # httpcore hides the cause of an error that has no words of its own.
    while cause := (error := first_error(error)).__cause__ or (
        not str(error) and error.__context__
    ):
        error = cause
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"TLS certificate refused: {error.verify_message} (for a private CA, set ca_file)"
    return str(error) or type(error).__name__
