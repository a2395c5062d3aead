"""Serves the page to this machine, and to no web site that a browser here has open."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib import resources
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qs

from quotewire import UsageError
from quotewire_runtime._observe.dashboard.page import Page
from quotewire_runtime._observe.status import Subject

ADDRESS = "127.0.0.1"
# A site can point its own name at loopback, but cannot change the name that a browser sends.
_OUR_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:[0-9]+)?", re.IGNORECASE)
_FILES = {"/style.css": "text/css", "/live.js": "text/javascript", "/icon.svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; script-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


@contextmanager
def serving(find: Callable[[], Subject], port: int) -> Iterator[str]:
    """Yields the page's URL. `find` is called for each view, as the config may have changed."""
    try:
        server = _Server((ADDRESS, port), partial(_Handler, Page(find)))
    except OSError as error:
        raise UsageError(
            f"cannot listen on {ADDRESS}:{port}: {error.strerror}; choose another --port"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.2], daemon=True).start()
        try:
            yield f"http://{ADDRESS}:{server.server_address[1]}/"
        finally:
            server.shutdown()


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64


class _Handler(BaseHTTPRequestHandler):
    server_version, sys_version = "Quotewire", ""
    timeout = 10

    def __init__(self, page: Page, *args: Any) -> None:
        self._page = page
        with suppress(OSError):  # the browser has gone
            super().__init__(*args)

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if not _OUR_HOST.fullmatch(",".join(self.headers.get_all("Host", ()))):
            self._send(HTTPStatus.FORBIDDEN, f"Open this page as {ADDRESS} or localhost.\n")
        elif self.command not in ("GET", "HEAD"):
            self._send(HTTPStatus.METHOD_NOT_ALLOWED, "The dashboard is read-only.\n")
        elif path == "/":
            period = parse_qs(query).get("period", [""])[0]
            self._send(HTTPStatus.OK, self._page.render(period), "text/html")
        elif path in _FILES:
            text = resources.files(__package__).joinpath(path[1:]).read_text("utf-8")
            self._send(HTTPStatus.OK, text, _FILES[path])
        else:
            self._send(HTTPStatus.NOT_FOUND, "The dashboard is at /.\n")

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """A page that polls would fill the terminal."""

    def _send(self, status: HTTPStatus, text: str, kind: str = "text/plain") -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
