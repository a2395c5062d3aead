"""Longshot."""

import dataclasses
import re
from collections.abc import Callable
from random import Random
from typing import Any

from quotewire import Commitment, Decline, UsageError, longshot
from quotewire.longshot._host import describe_terms
from quotewire.signing import Signer
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.longshot import words
from quotewire_runtime._venues.longshot.decode import explain_payload
from quotewire_runtime._venues.longshot.journal import RawRfqs
from quotewire_runtime._venues.longshot.settings import TEMPLATE, Settings
from quotewire_runtime._venues.longshot.simulation import LongshotSimulation
from quotewire_runtime._venues.longshot.taker import MAKER_KEY, LongshotTaker
from quotewire_runtime._venues.venue import AnyStrategy, Part, Setup, Venue

MODEL_CLOCK_ERROR_MS = 2000
# These name the quotes that the real key signed. Without them, acks match by RFQ.
_QUOTE_TOKENS = re.compile(r'"(quote_fingerprint|client_quote_id)"\s*:\s*"[^"]*"')


class Longshot(Venue[Settings]):
    name, section, maker = "longshot", Settings, longshot.Maker
    config_template, strategy_template = TEMPLATE, "parlays.py"
    quotes_rest, tracks_profit = False, True
    journal = RawRfqs()
    taker = LongshotTaker()
    simulation = LongshotSimulation()
    simulator_secrets = ((MAKER_KEY, None),)

    def account(self, section: Settings, keys: Keys) -> Signer:
        return keys.signer(MAKER_KEY, section.signer)

    def account_name(self, account: object) -> str:
        if not isinstance(account, Signer):
            raise UsageError("on Longshot, the account is the maker's Signer")
        return account.address

    def parts(self, section: Settings, setup: Setup) -> dict[str, Part]:
        arguments, feeds, model = setup.arguments(section), dict[str, Part](), None
        limits = self.limits(section, live=setup.live)
        if setup.wants_model:
            model, feeds = _model(section, setup.seed, lambda: maker)
        api_url = section.api if setup.quoting else None
        maker: longshot.Maker = longshot.Maker(
            strategy=setup.strategy(model),
            signer=self.account(section, setup.keys),
            limits=limits,
            subscribe=section.subscribe,
            version=section.version,
            tier=section.tier,
            quotes_per_second=section.quotes_per_second,
            api_url=api_url,
            **arguments,
        )
        return feeds | {self.name: Part(maker, api_url, is_urgent=setup.live)}

    def limits(self, section: Settings, *, live: bool) -> longshot.Limits:
        if live:
            required(section.limits.total, "longshot.limits.total", '"1000" (USDC of liability)')
        return longshot.Limits(**dataclasses.asdict(section.limits))

    def terms_text(self, item: Commitment) -> str:
        return words.terms_text(item)

    def legs_text(self, item: Commitment) -> str:
        return words.legs_text(item)

    def describe(self, quoted: longshot.Quoted) -> tuple[str, str]:
        return str(quoted.rfq.request_id), describe_terms(quoted.odds, quoted.max_fill_micros)

    def explain(self, data: str | dict[str, Any]) -> dict[str, Any] | None:
        if isinstance(data, str):
            return explain_payload(data)
        if data.get("type") in ("rfq", "quote") and isinstance(data.get("data"), str):
            return explain_payload(data["data"])
        return {"kind": f"Longshot {data['type']} frame", "frame": data} if "type" in data else None

    def for_other_key(self, message: str) -> str:
        return _QUOTE_TOKENS.sub(r'"\1":null', message)


def _model(
    section: Settings, seed: int, maker: Callable[[], longshot.Maker]
) -> tuple[AnyStrategy, dict[str, Part]]:
    from quotewire import parlay  # NumPy is loaded only by those who use it

    settings = {k: v for k, v in dataclasses.asdict(section.model).items() if v is not None}
    url = required(settings.pop("feed_url", None), "longshot.model.feed_url", '"wss://..."')
    prices = parlay.Prices()
    feeds = {"feed": Part(parlay.PriceFeed(url, prices, rng=Random(seed)), is_feed=True)}
    if section.api and section.version != 1:
        feeds["strikes"] = Part(
            parlay.StrikeFetcher(section.api, prices), section.api, is_feed=True
        )
    try:
        model = parlay.Model(prices, lambda: maker().now.wall_ms, **settings)
    except UsageError as error:
        raise UsageError(f"longshot.model: {error}") from None

    def priced_in_time(rfq: longshot.Rfq) -> object:
        engine = maker()  # the model tells the time by our clock, as the prices are stamped by it
        wrong = abs(engine.now.wall_ms - engine.venue_time_ms) > MODEL_CLOCK_ERROR_MS
        return Decline("our clock is wrong; check NTP") if wrong else model(rfq)

    return priced_in_time, feeds
