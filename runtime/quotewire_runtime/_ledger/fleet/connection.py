"""One connection to the fleet's database, whose every failure says what to do."""

import os
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from typing import Any, Self

import msgspec

from quotewire_runtime._base.errors import LedgerError
from quotewire_runtime._base.log import hide, redact
from quotewire_runtime._base.text import printable

VERSION = 1
CONNECT_WITHIN = 3
SCHEMA_LOCK = 0x51574952
_NUL = re.compile(r"(?<!\\)((?:\\\\)*)\\u0000")  # PostgreSQL cannot store one
_ADVICE = {
    r"password|authentication": "Put the right password in PGPASSWORD or in ~/.pgpass",
    r'database ".*" does not exist': "Create it, as docs/fleet.md shows, or correct fleet.url",
    r'role ".*" does not exist|pg_hba|not permitted to log in': "Check the user in fleet.url",
    r"permission denied": "Make that user the database's owner",
    r"invalid .*(option|URI|value)|missing \"=\"": "Correct fleet.url",
}
_UNREACHABLE = "Check that the server is running, and that this host can reach it"


class FleetError(LedgerError):
    """`is_hopeless` if trying again will not help until someone mends something."""

    def __init__(self, message: str, *, is_hopeless: bool = False) -> None:
        super().__init__(message)
        self.is_hopeless = is_hopeless


class Connection:
    """It makes the tables if there are none. A statement may take `patience` seconds."""

    def __init__(self, url: str, patience: float) -> None:
        self._psycopg, self._patience = _load_psycopg(), patience
        hide(os.environ.get("PGPASSWORD", ""))
        with self._explaining():
            # The simple protocol sends a statement whole, so the server never waits on us in one.
            self._db = self._psycopg.connect(
                url,
                autocommit=True,
                cursor_factory=self._psycopg.ClientCursor,
                client_encoding="utf8",
                connect_timeout=CONNECT_WITHIN,
                fallback_application_name="quotewire",
            )
        self._socket = socket.socket(fileno=os.dup(self._db.fileno()))
        self._timer = _Timer(patience, self._cut)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Another thread may be in a statement, which this ends."""
        self._timer.stop()
        if self._db.lock.locked():
            self._cut()
        with self._db.lock:
            self._db.close()
        self._socket.close()

    def rows(self, query: str, *values: object) -> list[Any]:
        with self._explaining(), self._timer.running():
            cursor = self._db.execute(query, values or None)
            while cursor.nextset():
                pass
            return cursor.fetchall() if cursor.description else []

    def value(self, query: str, *values: object) -> Any:
        return self.rows(query, *values)[0][0]

    def _cut(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _prepare(self) -> None:
        self.rows(f"SET statement_timeout = {round(1000 * self._patience)}; SET jit = off")
        if self._db.info.server_version < 130000:
            raise FleetError("a fleet needs PostgreSQL 13 or later", is_hopeless=True)
        if self.value("SELECT pg_is_in_recovery()"):
            raise FleetError("fleet.url leads to a replica; a fleet needs the primary server")
        exists = "SELECT FROM pg_tables WHERE (schemaname, tablename) = ('quotewire', 'version')"
        if not self.value(f"SELECT EXISTS ({exists})"):
            step = resources.files(__package__).joinpath("schema_1.sql").read_text()
            self.rows(
                f"SELECT pg_advisory_xact_lock({SCHEMA_LOCK}); DO $first$ BEGIN "
                f"IF NOT EXISTS ({exists}) THEN EXECUTE $step${step}$step$; END IF; END $first$"
            )
        if (version := self.value("SELECT max(version) FROM quotewire.version")) != VERSION:
            raise FleetError(
                f"the fleet's tables are version {version}, from a newer Quotewire; upgrade",
                is_hopeless=True,
            )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except self._psycopg.Error as error:
            first = str(error).strip().partition("\n")[0].removeprefix("connection failed: ")
            why = "it does not answer" if hasattr(self, "_timer") and self._timer.rang else first
            advice = next((it for sign, it in _ADVICE.items() if re.search(sign, why)), None)
            message = f"cannot use the fleet's database: {printable(redact(why)).rstrip('.')}"
            raise FleetError(
                f"{message}. {advice or _UNREACHABLE}", is_hopeless=bool(advice)
            ) from None


class _Timer:
    """A network that drops packets gives no error, so a thread cuts the socket when time is up."""

    def __init__(self, seconds: float, on_time_up: Callable[[], object]) -> None:
        self.rang = False
        self._seconds, self._on_time_up = seconds, on_time_up
        self._stopped = threading.Event()
        self._statement: object = None
        threading.Thread(target=self._watch, name="fleet timer", daemon=True).start()

    @contextmanager
    def running(self) -> Iterator[None]:
        self._statement = object()
        try:
            yield
        finally:
            self._statement = None

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        """It counts its own looks, so that a freeze of this process is not taken for silence."""
        watched, looks = None, 0
        while not self._stopped.wait(1):
            looks = looks + 1 if watched is not None and self._statement is watched else 0
            watched = self._statement
            if looks >= self._seconds:
                self.rang = True
                self._on_time_up()


def as_json(value: object) -> str:
    return _NUL.sub(r"\1\\ufffd", msgspec.json.encode(value).decode())


def _load_psycopg() -> Any:
    try:
        import psycopg
    except ImportError:
        advice = "[fleet] needs psycopg; install the extra: pip install 'quotewire[fleet]'"
        raise FleetError(advice, is_hopeless=True) from None
    return psycopg
