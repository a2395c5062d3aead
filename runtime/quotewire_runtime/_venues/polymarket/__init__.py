"""Polymarket."""

import dataclasses
import re
from random import Random
from typing import Any

from quotewire import Commitment, UsageError, events, polymarket
from quotewire._host import plain, to_micros
from quotewire.polymarket._host import describe_terms, liability_of
from quotewire.testing import PolymarketVenue
from quotewire_runtime._base.amounts import cents
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.polymarket.journal import Combos
from quotewire_runtime._venues.polymarket.settings import (
    CREDENTIALS,
    PRIVATE_KEY,
    TEMPLATE,
    Settings,
)
from quotewire_runtime._venues.polymarket.simulation import ComboSimulation
from quotewire_runtime._venues.taker import Errand, Result, Taker
from quotewire_runtime._venues.venue import Part, Setup, Venue

_OUR_WALLET = re.compile(r'(?<=user=)0x\w+|(?<="maker_address":)\s*"\w+"')
_IN_MILLIONTHS = ("min_depth", "max_spread", "tick")


class KeyHolder(Taker[Settings]):
    """It takes no combos. It is here for `login`."""

    def login(self, section: Settings, errand: Errand, as_maker: bool) -> Result:
        url = section.address("clob_url")
        engine = polymarket.Login(url, errand.keys.signer(PRIVATE_KEY))
        ending = errand.run(Part(engine, url), engine.login)
        values = engine.credentials.reveal() if engine.credentials else ()
        return Result(ending, secrets=dict(zip(CREDENTIALS, values, strict=False)))


class Polymarket(Venue[Settings]):
    name, section, maker = "polymarket", Settings, polymarket.Maker
    config_template, strategy_template = TEMPLATE, "combos.py"
    quotes_rest = False
    limits_kind = polymarket.Limits
    journal = Combos()
    taker = KeyHolder()
    simulation = ComboSimulation()
    simulator_secrets = (
        (PRIVATE_KEY, None),
        (CREDENTIALS[0], PolymarketVenue.KEY),
        (CREDENTIALS[1], PolymarketVenue.SECRET),
        (CREDENTIALS[2], PolymarketVenue.PASSPHRASE),
    )

    def account(self, section: Settings, keys: Keys) -> polymarket.Account:
        signer = keys.signer(PRIVATE_KEY, section.signer)
        if keys.are_throwaway and not section.signature_type:
            return polymarket.Account(signer)
        try:
            return polymarket.Account(signer, section.signature_type, section.wallet)
        except UsageError as error:
            raise UsageError(f"polymarket: {error}") from None

    def account_name(self, account: object) -> str:
        if not isinstance(account, polymarket.Account):
            raise UsageError("on Polymarket, the account is the maker's Account")
        return account.wallet

    def parts(self, section: Settings, setup: Setup) -> dict[str, Part]:
        arguments, limits = setup.arguments(section), self.limits(section, live=setup.live)
        legs, feeds, at = polymarket.Legs(), dict[str, Part](), section.address
        has_books = setup.wants_model or section.price_feed
        if has_books or (setup.quoting and limits.per_event is not None):
            catalogue = polymarket.Catalogue(at("catalogue_url"), at("gamma_url"), legs)
            feeds["catalogue"] = Part(catalogue, at("gamma_url"), is_feed=True)
        if has_books:
            rng, most = Random(setup.seed), section.max_books
            feed = polymarket.BookFeed(at("feed_url"), legs, max_books=most, rng=rng)
            feeds["books"] = Part(feed, is_feed=True)
        data_url = at("data_url") if setup.quoting else None
        maker = polymarket.Maker(
            account=self.account(section, setup.keys),
            credentials=_credentials(setup.keys),
            strategy=setup.strategy(_model(section) if setup.wants_model else None),
            limits=limits,
            data_url=data_url,
            clob_url=at("clob_url"),
            legs=legs if feeds else None,
            last_look_tolerance_bps=section.last_look_tolerance_bps,
            execution_seconds=section.execution_seconds,
            **arguments,
        )
        return feeds | {self.name: Part(maker, data_url, is_urgent=setup.live)}

    def limits(self, section: Settings, *, live: bool) -> polymarket.Limits:
        if live:
            required(section.limits.total, "polymarket.limits.total", '"1000" (pUSD of liability)')
        return polymarket.Limits(**dataclasses.asdict(section.limits))

    def terms_text(self, item: Commitment) -> str:
        terms = f"{cents(item.size)} {item.side} shares, YES at {plain(item.price)}"
        return f"{terms}, risking {cents(item.liability_micros)}"

    def legs_text(self, item: Commitment) -> str:
        titles = item.windows or [""] * len(item.legs)
        named = zip(item.legs, titles, strict=False)
        return " + ".join(title or f"leg ...{leg[-8:]}" for leg, title in named)

    def describe(self, quoted: polymarket.Quoted) -> tuple[str, str]:
        return quoted.rfq.request_id, describe_terms(quoted.price_e6, quoted.size_e6)

    def profit_on_terms(
        self, end: events.Settled, fill: Commitment, ours: Commitment
    ) -> int | None:
        if ours.price > fill.price if fill.side == "NO" else ours.price < fill.price:
            return None
        if ours.size >= fill.size and ours.price == fill.price:
            return end.profit_micros
        size, payout = min(ours.size, fill.size), end.profit_micros + fill.liability_micros
        cost = liability_of(fill.side, to_micros(ours.price), to_micros(size))
        return int(payout * size / fill.size) - cost

    def explain(self, data: str | dict[str, Any]) -> dict[str, Any] | None:
        if isinstance(data, str):
            return None
        if data.get("type") == "auth" and len(data) > 1:  # the bare one is another venue's
            hidden = dict.fromkeys(
                data.keys() & {"auth", "apiKey", "secret", "passphrase"}, "[redacted]"
            )
            return {"kind": "Polymarket login", "frame": data | hidden}
        is_ours = "RFQ_" in (kind := str(data.get("type")))
        return {"kind": f"Polymarket {kind} frame", "frame": data} if is_ours else None

    def for_other_key(self, message: str) -> str:
        return _OUR_WALLET.sub("null", message)


def _credentials(keys: Keys) -> polymarket.Credentials:
    for name in (name for name in CREDENTIALS if not keys.has(name)):
        raise UsageError(f"{name} is not set; `quotewire login CONFIG` derives it from your key")
    return polymarket.Credentials(*map(keys.secret, CREDENTIALS))


def _model(section: Settings) -> polymarket.Model:
    written = {key: it for key, it in dataclasses.asdict(section.model).items() if it is not None}
    return polymarket.Model(**{k + "_e6" * (k in _IN_MILLIONTHS): it for k, it in written.items()})
