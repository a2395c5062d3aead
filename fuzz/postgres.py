"""A throwaway PostgreSQL server on loopback, for the tests and the benchmark."""

import itertools
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import psycopg

PASSWORD = "marker-database-password"
MISSING = "PostgreSQL is not installed; apt-get install postgresql, or install micromamba"
FETCHED = Path(sys.prefix, "postgresql")


def find_programs() -> Path | None:
    on_path = shutil.which("initdb")
    found = [*FETCHED.glob("bin/initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return Path(on_path).resolve().parent if on_path else found[-1].parent if found else None


def fetch_if_missing() -> None:
    """conda-forge's build needs no root. PostgreSQL's makers publish none for pip."""
    if find_programs() is None and shutil.which("micromamba"):
        source = ["--override-channels", "-c", "conda-forge", "postgresql"]
        subprocess.run(["micromamba", "create", "-qy", "-p", FETCHED, *source], check=False)


class Server:
    """The user `bot` needs `PASSWORD`, and owns each database."""

    def __init__(self, programs: Path) -> None:
        self._programs, self._numbers = programs, itertools.count()
        self._home = Path(tempfile.mkdtemp(prefix="quotewire-postgres-"))
        self._as_user: dict[str, Any] = {}
        if os.geteuid() == 0:  # it refuses to run as root
            shutil.chown(self._home, "nobody")
            self._as_user = {"user": "nobody"}
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self._run("initdb", "--no-sync", "-U", "admin", "-E", "UTF8", "--locale=C", "-A", "trust")
        rules = "host all admin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        (self._home / "data" / "pg_hba.conf").write_text(rules)
        self.start()
        self.ask(f"CREATE USER bot PASSWORD '{PASSWORD}'")

    def start(self) -> None:
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "start", "-l", str(self._home / "log"), "-o", options)

    def crash(self) -> None:
        self._run("pg_ctl", "stop", "-m", "immediate")

    def close(self) -> None:
        self.crash()
        shutil.rmtree(self._home)

    @property
    def pid(self) -> int:
        return int((self._home / "data" / "postmaster.pid").read_text().split()[0])

    def new_database(self) -> str:
        self.ask(f"CREATE DATABASE fleet{(number := next(self._numbers))} OWNER bot")
        return f"postgresql://bot@127.0.0.1:{self.port}/fleet{number}"

    def ask(self, query: str, url: str = "/postgres") -> list[Any]:
        admin = f"postgresql://admin@127.0.0.1:{self.port}/{url.rpartition('/')[2]}"
        with psycopg.connect(admin, autocommit=True) as db:
            cursor = db.execute(query)
            return cursor.fetchall() if cursor.description else []

    def _run(self, program: str, *args: str) -> None:
        command = [str(self._programs / program), *args, "-D", str(self._home / "data")]
        subprocess.run(command, check=True, capture_output=True, cwd=self._home, **self._as_user)


if __name__ == "__main__":
    fetch_if_missing()
