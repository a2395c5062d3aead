"""Polymarket: from an RFQ to a signed quote against the venue's own client, and last looks."""

import json
import logging
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import Any

from eth_account import Account
from eth_keys.backends import get_default_backend_class
from polymarket._internal import rfq as official

from bench import combos, last_look, workload
from bench.contenders import Contender
from bench.measure import Progress, Result, Samples, Target
from quotewire import Send, polymarket
from quotewire.signing import PresignedSigner, Signer
from quotewire.testing._polymarket.chain import EXCHANGE
from quotewire_runtime._base.clock import now
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._bot.runner import Runner
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues import CONFIG

BLOCK = 200
URL = "ws://127.0.0.1:9/ws/rfq"  # never dialled
BOT, ENGINE, THEIRS = "Quotewire bot", "Quotewire engine", "polymarket-client"
WALLETS = {"a plain key": 0, "a deposit wallet": 3}
DEPOSIT_WALLET = "0x" + "77" * 20


class _Engine(Contender):
    def __init__(self, signer: Signer, kind: int) -> None:
        self._maker = maker = polymarket.Maker(
            URL,
            polymarket.Account(signer, kind, DEPOSIT_WALLET if kind else None),
            polymarket.Credentials(*combos.CREDENTIALS.values()),
            combos.price,
            limits=polymarket.Limits(**{name: it * 10**6 for name, it in combos.LIMITS.items()}),
            data_url="http://127.0.0.1:9",
        )
        maker.start(now())
        maker.connected(now())
        maker.receive(combos.LOGGED_IN, now())
        super().__init__(lambda message: maker.receive(message, now()), maker.idle)

    def _settle(self, outputs: list[Any]) -> list[str]:
        quotes = [action.text for actions in outputs for action in actions if type(action) is Send]
        for quote in quotes:
            self._maker.receive(combos.refusal_of(quote), now())
        return quotes


class _Bot(Contender):
    """As `quotewire run --live`, up to the write. Its observers hear of the quote after that."""

    def __init__(self, cleanup: ExitStack, kind: int) -> None:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        wallet = {"signature_type": kind, "wallet": DEPOSIT_WALLET} if kind else {}
        config = CONFIG.from_table(combos.config_table(URL, **wallet), directory)
        bot = Runner(Plan(config, Keys(combos.SECRETS), quoting=True, live=True))
        cleanup.callback(bot._books.close)
        self._driver = driver = bot.drivers["polymarket"]
        self._sent: list[str] = []
        driver.call(driver.engine.start)
        driver.opened(self._sent.append)
        driver.receive(combos.LOGGED_IN)
        self._sent.clear()

        def answer(message: str) -> None:
            driver.receive(message)
            driver.serve_waiting()

        super().__init__(answer, driver.idle)

    def _settle(self, outputs: list[Any]) -> list[str]:
        quotes = self._sent.copy()
        self._sent.clear()
        for quote in quotes:
            self._driver.receive(combos.refusal_of(quote))
        self._driver.flush()
        return quotes


def _theirs(kind: int) -> Callable[[str], str]:
    """The steps of its `quote`, without the queue, the task and the future around them."""
    signer = Account.from_key(workload.KEY)
    settings: dict[str, Any] = {
        **dict.fromkeys(("credentials", "headers", "logger")),
        "wallet": DEPOSIT_WALLET if kind else signer.address,
        "wallet_type": "DEPOSIT_WALLET" if kind else "EOA",
        "exchange": EXCHANGE,
    }
    session = official.RfqQuoterSession(chain_id=137, signer=signer, url=URL, **settings)
    source = official._parse_quote_source("collateral")

    def answer(message: str) -> str:
        request = official._parse_quote_request(json.loads(message), session)
        size = official._default_quote_size(request.requested_size, combos.PRICE)
        order = session._sign_quote_order(
            request=request, price_e6=combos.PRICE, size_e6=size, source=source
        )
        terms = {"price_e6": str(combos.PRICE), "size_e6": str(size), "signed_order": order}
        return json.dumps({"type": "RFQ_QUOTE", "rfq_id": request.rfq_id, **terms})

    return answer


def _race(contenders: dict[str, Contender], rounds: float) -> dict[str, Samples]:
    rng, samples = Random(), {name: Samples() for name in contenders}
    for contender in contenders.values():
        contender.take_turn([])
    for number in range(-1, max(round(rounds), 1)):  # the first round warms up
        for name in rng.sample(list(contenders), len(contenders)):
            rfqs = [combos.request(rng, now().wall_ms + 60_000) for _ in range(BLOCK)]
            times, quotes = contenders[name].take_turn(rfqs)
            for pair in list(zip(rfqs, quotes, strict=True))[::10]:
                combos.verify(*pair)
            if number >= 0:
                samples[name].rounds.append(times)
    return samples


def run(scale: float, progress: Progress) -> Result:
    if "CoinCurve" not in get_default_backend_class():
        raise RuntimeError("polymarket-client is not signing with coincurve")
    result = Result()
    logging.getLogger("quotewire").setLevel(logging.ERROR)  # each refusal would be a warning
    for wallet, kind in WALLETS.items():
        with ExitStack() as cleanup:
            contenders = {
                BOT: _Bot(cleanup, kind),
                ENGINE: _Engine(PresignedSigner(workload.KEY), kind),
                "engine, deterministic signer": _Engine(Signer(workload.KEY), kind),
                THEIRS: Contender(_theirs(kind)),
            }
            samples = _race(contenders, 20 * scale)
        ratios = {name: samples[THEIRS].p50 / each.p50 for name, each in samples.items()}
        result.tables[f"Polymarket, {wallet}"] = {
            name: each.row() | {"x faster": ratios[name]} for name, each in samples.items()
        }
        result.targets += [
            Target(f"{name}, {wallet}, x faster than {THEIRS}", ratios[name], 25, True)
            for name in (BOT, ENGINE)
        ]
        progress(0.3 + 0.1 * kind)
    last_look.measure(scale, result)
    return result
