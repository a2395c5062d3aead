"""Longshot's side of `take`, `order`, `cancel`, `markets` and `login`."""

from dataclasses import dataclass
from typing import Any

from quotewire import Event, events, longshot
from quotewire._host import from_micros, parse_scaled, plain
from quotewire.longshot._host import legs_json, odds_as_decimal
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.flags import flag, parsed
from quotewire_runtime._venues.longshot.settings import Settings, odds
from quotewire_runtime._venues.longshot.words import order_leg_text
from quotewire_runtime._venues.taker import NOT_SENT, Ending, Errand, Result, Taker
from quotewire_runtime._venues.venue import Part

MAKER_KEY, TAKER_KEY = "MM_PRIVATE_KEY", "TAKER_PRIVATE_KEY"


@dataclass(frozen=True)
class Flags:
    wager: str | None = flag(None, "USDC, like 16.90.")
    min_odds: str | None = flag(None, "Decimal odds, like 1.15.")
    ioc: bool = flag(False, "Accept a partial fill.", "--ioc/--fok")
    shield: bool = flag(False, "Hide who you are.", "--shield")
    use_app_tokens: bool = flag(False, "Spend bonus credit first (v2).", "--use-app-tokens")
    estimate: bool = flag(False, "Only ask for a price (v2).", "--estimate")


class LongshotTaker(Taker[Settings]):
    flags, leg_example = Flags, "61619:up or BTC:5m:up"
    notable = (longshot.LoggedIn, longshot.OrderSubmitted)

    def take(
        self,
        section: Settings,
        errand: Errand,
        legs: list[str],
        flags: Flags,
        timeout: float,
        live: bool,
    ) -> Result:
        def show(event: Event) -> None:
            if isinstance(event, longshot.OrderPrepared):
                errand.say(_describe(event.order) + _in_words(order))

        order = longshot.Order(
            parsed("--wager", flags.wager, lambda text: parse_scaled(text, 6)),
            parsed("--min-odds", flags.min_odds or ("1.0001" if flags.estimate else None), odds),
            tuple(map(longshot.OrderLeg.parse, legs)),
            longshot.OrderType.IOC if flags.ioc else longshot.OrderType.FOK,
            flags.shield,
            flags.use_app_tokens,
        )
        order.check(section.version or 2)
        job = "estimate" if flags.estimate else "submit" if live else "prepare"
        key = TAKER_KEY if job == "submit" or errand.keys.has(TAKER_KEY) else None
        errand.observers.append(show)
        ending = _ask(section, errand, key, job, order, patience=timeout)
        if flags.estimate and isinstance(ending, events.TakerDone):
            ending.reply.setdefault("status", "estimate")
            if ending.reply.get("quotable") is False:
                return Result(ending, (True,), "quotable")
        return Result(ending, ("completed", NOT_SENT, "estimate"))

    def order(self, section: Settings, errand: Errand, request_id: str) -> Result:
        return Result(_ask(section, errand, TAKER_KEY, "follow", request_id), ("completed",))

    def cancel(self, section: Settings, errand: Errand, request_id: str) -> Result:
        return Result(_ask(section, errand, TAKER_KEY, "cancel", request_id), (True,), "cancelled")

    def markets(self, section: Settings, errand: Errand, market_type: str | None) -> Result:
        key = TAKER_KEY if errand.keys.has(TAKER_KEY) else None
        return Result(_ask(section, errand, key, "list_markets", market_type=market_type))

    def login(self, section: Settings, errand: Errand, as_maker: bool) -> Result:
        return Result(_ask(section, errand, MAKER_KEY if as_maker else TAKER_KEY, "login"))


def _ask(
    section: Settings,
    errand: Errand,
    key: str | None,
    job: str,
    *args: Any,
    patience: float = 30.0,
    **options: Any,
) -> Ending:
    signer = errand.keys.signer(key) if key else None
    api_url = required(section.api, "longshot.api_url", '"https://..."')
    taker = longshot.Taker(
        api_url, signer, version=section.version, domain=section.login_domain, patience=patience
    )
    return errand.run(Part(taker, api_url), getattr(taker, job), *args, **options)


def _describe(order: longshot.Order) -> str:
    legs = " + ".join(f"{leg['market_id']}:{leg['direction']}" for leg in legs_json(order))
    terms = f"at {plain(odds_as_decimal(order.min_odds))}x or better, {order.order_type.name}"
    flags = ", shielded" * order.shield_on + ", app tokens first" * order.use_app_tokens
    return f"{plain(from_micros(order.wager_micros))} USDC on {legs} {terms}{flags}"


def _in_words(as_written: longshot.Order) -> str:
    """The order that is signed has only market ids."""
    if all(isinstance(leg.market, int) for leg in as_written.legs):
        return ""
    return f" ({' + '.join(map(order_leg_text, as_written.legs))})"
