"""Longshot."""

import dataclasses
import re
from typing import Any

from quotewire import Commitment, UsageError, longshot
from quotewire._host import to_micros
from quotewire.events import Settled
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
from quotewire_runtime._venues.venue import Part, Setup, Venue

# These name the quotes that the real key signed. Without them, acks match by RFQ.
_QUOTE_TOKENS = re.compile(r'"(quote_fingerprint|client_quote_id)"\s*:\s*"[^"]*"')


class Longshot(Venue[Settings]):
    name, section, maker = "longshot", Settings, longshot.Maker
    config_template, strategy_template = TEMPLATE, "parlays.py"
    quotes_rest = False
    limits_kind = longshot.Limits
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
        arguments, feeds = setup.arguments(section), dict[str, Part]()
        limits = self.limits(section, live=setup.live)
        prices = model = None
        if setup.wants_model or (setup.quoting and section.price_feed):
            from quotewire_runtime._venues.longshot.model import ModelStrategy, price_feeds

            prices, feeds = price_feeds(section, setup)
            if setup.wants_model:
                model = ModelStrategy(section, prices, setup.snapshot, lambda: maker)
        api_url = section.api if setup.quoting else None
        maker: longshot.Maker = longshot.Maker(
            strategy=setup.strategy(model, prices),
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

    def profit_on_terms(self, end: Settled, fill: Commitment, ours: Commitment) -> int | None:
        if ours.price < fill.price:
            return None
        stake = min(ours.size, fill.size)
        if (stake, ours.price) == (fill.size, fill.price):
            return end.profit_micros
        gain = {"won": stake, "lost": stake * (1 - ours.price)}.get(end.outcome)
        return to_micros(gain) if gain else 0

    def for_other_key(self, message: str) -> str:
        return _QUOTE_TOKENS.sub(r'"\1":null', message)
