"""Real processes and real loopback sockets. Waits have generous limits and assert no speed."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest
import trio

from fuzz import cast
from quotewire.testing import CoincallVenue, PolymarketVenue
from quotewire_runtime._tools.sim import SimServer
from tests.runtime import forked

SECRETS = {
    "MM_PRIVATE_KEY": "5ec2e7" + "a1" * 29,
    "TAKER_PRIVATE_KEY": "5ec2e7" + "b2" * 29,
    "DERIVE_SESSION_KEY": "5ec2e7" + "c3" * 29,
    "COINCALL_API_KEY": CoincallVenue.KEY,
    "COINCALL_API_SECRET": CoincallVenue.SECRET,
    "POLYMARKET_PRIVATE_KEY": cast.MAKER_KEY,
    "POLYMARKET_API_KEY": PolymarketVenue.KEY,
    "POLYMARKET_API_SECRET": PolymarketVenue.SECRET,
    "POLYMARKET_API_PASSPHRASE": PolymarketVenue.PASSPHRASE,
}
STRATEGY = """
from quotewire.longshot import Quote

def price(rfq):
    return Quote(10_000 * 2**rfq.leg_count, rfq.wager_micros)
"""
_OPTIONS = """
strategy = "quotewire_runtime.templates.options:price"
limits = { size_per_quote = 10, size_total = 1e4, premium_per_quote = 1e5, premium_total = 1e8 }
"""
SECTIONS = {
    "longshot": '[longshot]\nurl = "URL/ws"\nstrategy = "mine.py:price"\nlimits.total = 1e6\n',
    "polymarket": '[polymarket]\nurl = "URL/ws/rfq"\nstrategy = "mine.py:price"\n'
    "limits.total = 1e6\n",
    "coincall": f'[coincall]\nurl = "URL/options"{_OPTIONS}',
    "derive": f'[derive]\nurl = "URL/v3/ws"\nwallet = "{cast.DERIVE_MAKER.wallet}"\n'
    f'environment = "testnet"\nsubaccount_id = 1001{_OPTIONS}',
}


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


class Sim:
    """Simulated venues on a real port, in a thread."""

    def __init__(self, venues):
        ready, self._server = threading.Event(), SimServer(venues)

        async def main():
            async with trio.open_nursery() as self._nursery:
                self.url = f"ws://127.0.0.1:{await self._nursery.start(self._server.serve)}"
                self._token = trio.lowlevel.current_trio_token()
                ready.set()

        self._thread = threading.Thread(target=trio.run, args=[main], daemon=True)
        self._thread.start()
        assert ready.wait(30)

    def do(self, function):
        """Touch a venue from its own thread."""

        def step():
            self._server.sync()
            result = function()
            self._server.sync()
            return result

        return trio.from_thread.run_sync(step, trio_token=self._token)

    def close(self):
        self.do(self._nursery.cancel_scope.cancel)
        self._thread.join()


class Desk:
    """A directory from which to run `quotewire`."""

    def __init__(self, path, cleanup):
        self.path, self._cleanup, self.env = path, cleanup, dict(SECRETS)
        (path / "mine.py").write_text(STRATEGY)

    def serve(self, *venues):
        self.sim = Sim(venues)
        self._cleanup.callback(self.sim.close)
        return venues[0]

    def configure(self, *names, extra="", url=None):
        text = "".join(SECTIONS[name] for name in names) + extra
        (self.path / "bot.toml").write_text(text.replace("URL", url or self.sim.url))

    def _options(self):
        environment = {key: value for key, value in os.environ.items() if key not in SECRETS}
        return {"cwd": self.path, "env": environment | self.env, "text": True}

    def run(self, *args, code=0, tracebacks=0, **options):
        command = [sys.executable, "-m", "quotewire_runtime", *args]
        if self._may_fork(args) and not options:
            done = forked.run(args, self.path, self._options()["env"])
        else:
            options = self._options() | options
            done = subprocess.run(command, capture_output=True, timeout=60, **options)
        assert done.returncode == code, done.stderr
        assert done.stderr.count("Traceback (most") == tracebacks, done.stderr
        return done

    def _may_fork(self, args):
        """Not if the test has changed what is imported, or what that reads."""
        is_plain = self.env.keys() <= SECRETS.keys()
        has_own_copy = (self.path / "quotewire_runtime").exists()
        return bool(args) and args[0] in forked.COMMANDS and is_plain and not has_own_copy

    def start(self, *args, program=("-m", "quotewire_runtime"), **options):
        """Its stdout and stderr are appended to files."""
        with open(self.path / "out", "a") as out, open(self.path / "err", "a") as err:
            options = {"stdout": out, "stderr": err} | options | self._options()
            process = subprocess.Popen([sys.executable, *program, *args], **options)
        self._cleanup.callback(process.communicate)
        self._cleanup.callback(process.kill)
        return process

    def bot(self, *args, **options):
        return self.start("run", "bot.toml", "--live", *args, **options)

    def text(self, name="err"):
        return (self.path / name).read_text()

    def sees(self, words, name="err", times=1):
        eventually(lambda: self.text(name).count(words) >= times)

    def status(self, venue="longshot"):
        return json.loads(self.run("status", "bot.toml", "--json").stdout)[venue]

    def stop(self, process, number=15, code=0, tracebacks=0):
        """Only a strategy's exception may leave a traceback."""
        process.send_signal(number)
        assert process.wait(30) == code, self.text()
        assert self.text().count("Traceback (most") == tracebacks, self.text()


@pytest.fixture
def desk(tmp_path):
    with ExitStack() as cleanup:
        yield Desk(tmp_path, cleanup)
