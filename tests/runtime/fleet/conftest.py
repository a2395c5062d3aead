import os
import socket
import threading
from contextlib import suppress

import pytest

from fuzz import postgres


@pytest.fixture(scope="session")
def server():
    if (programs := postgres.find_programs()) is None:
        (pytest.fail if os.environ.get("QUOTEWIRE_REQUIRE_POSTGRES") else pytest.skip)(
            postgres.MISSING
        )
    server = postgres.Server(programs)
    yield server
    server.close()


@pytest.fixture
def url(server, monkeypatch):
    monkeypatch.setenv("PGPASSWORD", postgres.PASSWORD)
    return server.new_database()


class Wire:
    """A relay to the server. While it `is_cut` it swallows everything, as a broken network does."""

    def __init__(self, port):
        self.is_cut, self._listener = False, socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, args=[port], daemon=True).start()

    def _accept(self, port):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", port))
                except OSError:
                    near.close()
                    continue
                for pair in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError), source:
            while data := source.recv(65536):
                if not self.is_cut:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.close()


@pytest.fixture
def wire(server):
    yield (wire := Wire(server.port))
    wire.close()
