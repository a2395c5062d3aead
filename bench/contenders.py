"""What takes part in the in-process race. Run as a module, it is a bot in its own process."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from time import monotonic, time_ns
from typing import Any

from bench import workload
from bench.measure import time_each
from quotewire import Commitment, Now, Send, Snapshot
from quotewire.longshot import Limits, Maker
from quotewire.signing import Signer
from quotewire_runtime._base.clock import now
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues import CONFIG

URL = "ws://127.0.0.1:9/ws"  # never dialled


class Contender:
    version, markets, fixed_odds = 1, workload.MARKETS, True

    def __init__(self, answer: Callable[[str], Any], refill: Callable[[], bool] = lambda: False):
        self._answer, self._refill = answer, refill

    def take_turn(self, rfqs: list[str]) -> tuple[list[float], list[str]]:
        """The time that each RFQ took, and its quote."""
        times, outputs = time_each(self._answer, rfqs)
        quotes = self._settle(outputs)
        while self._refill():
            pass
        return times, quotes

    def _settle(self, outputs: list[Any]) -> list[str]:
        """Untimed: return the quotes sent, and take their acks and results."""
        return outputs


class Engine(Contender):
    def __init__(self, signer: Signer, version: int = 1, *, at_a_limit: bool = False) -> None:
        caps = {name: amount * 10**6 for name, amount in workload.LIMITS.items()}
        full = Commitment(id="full", at_ms=0, liability_micros=10**13, legs=("1:up",), taker="0x1")
        self.version = version
        self._maker = maker = Maker(
            URL,
            signer,
            workload.price,
            limits=Limits(**caps | ({"per_market": 10**13} if at_a_limit else {})),
            quotes_per_second=10**6,
            snapshot=Snapshot(fills=(full,) if at_a_limit else ()),
        )
        maker.start(now())
        maker.connected(now())
        for frame in workload.login_frames(now().wall_ms, version):
            maker.receive(frame, now())
        super().__init__(
            lambda message: maker.receive(message, Now(monotonic(), time_ns() // 1_000_000)),
            maker.idle,
        )

    def _settle(self, outputs: list[Any]) -> list[str]:
        quotes = [action.text for actions in outputs for action in actions if type(action) is Send]
        for quote in quotes:
            for frame in workload.ack_and_result(workload.payload(quote)):
                self._maker.receive(frame, now())
        return quotes


class WholeBot(Contender):
    """What `quotewire run --live --record` does between the transport's read and its write."""

    def __init__(self, cleanup: ExitStack, *, modelled: bool = False) -> None:
        settings = {}
        if modelled:
            self.markets, self.fixed_odds = workload.MODELLED_MARKETS, False
            settings = {"strategy": "bench.workload:Modelled"}
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        config = CONFIG.from_table(workload.config_table(URL, **settings), directory)
        plan = Plan(config, Keys({"MM_PRIVATE_KEY": workload.KEY.hex()}), quoting=True, live=True)
        self._bot = Runner(plan, record=directory / "recording")
        cleanup.callback(self._bot._books.close)
        self._driver = driver = self._bot.drivers["longshot"]
        self._sent: list[str] = []
        driver.call(driver.engine.start)
        driver.opened(self._sent.append)
        for frame in workload.login_frames(now().wall_ms):
            driver.receive(frame)
        self._sent.clear()
        super().__init__(driver.receive, driver.idle)

    def _settle(self, outputs: list[Any]) -> list[str]:
        quotes = self._sent.copy()
        self._sent.clear()
        for quote in quotes:
            for frame in workload.ack_and_result(workload.payload(quote)):
                self._driver.receive(frame)
        self._driver.flush()
        if self._bot._recorder is not None:
            self._bot._recorder.close()
        return quotes


class Elsewhere(Contender):
    """The whole bot in another process, since one process holds one build."""

    def __init__(self, cleanup: ExitStack, environment: dict[str, str]) -> None:
        self._process = cleanup.enter_context(
            subprocess.Popen(
                [sys.executable, "-m", __name__],
                env=environment,
                cwd=Path(__file__).parent.parent,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )

    def take_turn(self, rfqs: list[str]) -> tuple[list[float], list[str]]:
        print(json.dumps(rfqs), file=self._process.stdin, flush=True)
        times, quotes = json.loads(next(iter(self._process.stdout or ())))
        return times, quotes


if __name__ == "__main__":
    with ExitStack() as stack:
        bot = WholeBot(stack)
        for line in sys.stdin:
            print(json.dumps(bot.take_turn(json.loads(line))), flush=True)
