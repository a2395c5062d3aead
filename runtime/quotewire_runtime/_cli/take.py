import json
import os
from collections.abc import Callable
from typing import Annotated, Any, NoReturn, TypeVar

import typer

from quotewire import UsageError, derive, events, longshot
from quotewire._core.money import from_micros, parse_scaled, plain
from quotewire.longshot._order import legs_json
from quotewire.longshot._terms import odds_as_decimal
from quotewire.options import Side
from quotewire_runtime._base.errors import Exit
from quotewire_runtime._base.text import jsonable, printable
from quotewire_runtime._cli.shared import AsJson, ConfigPath, OptionalVenue, show_rows, warn
from quotewire_runtime._config import file as _config
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.reader import decimal, odds, signed_decimal
from quotewire_runtime._observe import logs as _logs

TAKER_KEY = "TAKER_PRIVATE_KEY"
_NOT_SENT = "Not sent. Add --live to send it."

T = TypeVar("T")
RequestId = Annotated[str, typer.Argument(help="The request_id that `take` printed.")]


def _for(venue: str, *names: str, help: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=venue)


def take(
    config: ConfigPath,
    leg: Annotated[
        list[str],
        typer.Option(
            help="61619:up or BTC:5m:up; on Derive, ETH-20270326-3000-C:buy:2. Repeat it."
        ),
    ],
    wager: Annotated[str | None, _for("Longshot", help="USDC, like 16.90.")] = None,
    min_odds: Annotated[str | None, _for("Longshot", help="Decimal odds, like 1.15.")] = None,
    ioc: Annotated[bool, _for("Longshot", "--ioc/--fok", help="Accept a partial fill.")] = False,
    shield: Annotated[bool, _for("Longshot", "--shield", help="Hide who you are.")] = False,
    use_app_tokens: Annotated[
        bool, _for("Longshot", "--use-app-tokens", help="Spend bonus credit first (v2).")
    ] = False,
    estimate: Annotated[
        bool, _for("Longshot", "--estimate", help="Only ask for a price (v2).")
    ] = False,
    direction: Annotated[
        Side | None, _for("Derive", help="Buy (default) or sell the package.")
    ] = None,
    limit: Annotated[str | None, _for("Derive", help="The package's worst price, in USD.")] = None,
    max_fee: Annotated[str | None, _for("Derive", help="USD. Default: the config's.")] = None,
    venue: OptionalVenue = None,
    timeout: Annotated[float, typer.Option(min=0.1, max=600, help="Seconds to keep trying.")] = 30,
    live: Annotated[
        bool, typer.Option("--live", help="Send the order. This spends money.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show an order, and with --live send it and wait for the outcome."""
    settings = _config.load(config)
    for_longshot = wager or min_odds or ioc or shield or use_app_tokens or estimate
    for_derive = direction or limit or max_fee
    chosen = venue or (
        "derive" if for_derive or not (for_longshot or settings.longshot) else "longshot"
    )
    if chosen == "coincall":
        raise UsageError("take works on Longshot and Derive; on Coincall Quotewire only makes")
    if for_derive if chosen == "longshot" else for_longshot:
        raise UsageError(f"some of these options are not for {chosen}; see `quotewire take --help`")
    _logs.configure("info")
    if chosen == "derive":
        _take_on_derive(
            settings, leg, direction or Side.BUY, limit, max_fee, timeout, live, as_json
        )
    order = longshot.Order(
        _flag("--wager", wager, lambda text: parse_scaled(text, 6)),
        _flag("--min-odds", min_odds or ("1.0001" if estimate else None), odds),
        tuple(map(longshot.OrderLeg.parse, leg)),
        longshot.OrderType.IOC if ioc else longshot.OrderType.FOK,
        shield,
        use_app_tokens,
    )
    _take_on_longshot(
        settings,
        order,
        timeout,
        "estimate" if estimate else "submit" if live else "prepare",
        as_json,
    )


def _take_on_longshot(
    config: _config.Config, order: longshot.Order, timeout: float, job: str, as_json: bool
) -> NoReturn:
    from quotewire_runtime._tools.jobs import longshot_taker, run_job

    def show(event: object) -> None:
        if isinstance(event, longshot.OrderPrepared) and not as_json:
            legs = (f"{leg['market_id']}:{leg['direction']}" for leg in legs_json(event.order))
            terms = (
                f"at {plain(odds_as_decimal(order.min_odds))}x or better, {order.order_type.name}"
            )
            flags = ", shielded" * order.shield_on + ", app tokens first" * order.use_app_tokens
            wager = plain(from_micros(order.wager_micros))
            print(f"{wager} USDC on {' + '.join(legs)} {terms}{flags}", flush=True)

    order.check((config.longshot.version if config.longshot else None) or 2)
    keys = Keys(os.environ)
    signer = keys.signer(TAKER_KEY) if job == "submit" or keys.has(TAKER_KEY) else None
    taker, driver = longshot_taker(config, signer, timeout)
    driver.observers.append(show)
    ending = run_job(driver, getattr(taker, job), order)
    if job == "prepare" and isinstance(ending, events.TakerDone) and not as_json:
        print(_NOT_SENT)
        raise typer.Exit
    if job == "estimate" and isinstance(ending, events.TakerDone):
        ending.reply.setdefault("status", "estimate")
    _finish(ending, as_json, good=("completed", "not_sent", "estimate"))


def _take_on_derive(
    config: _config.Config,
    legs: list[str],
    direction: Side,
    limit: str | None,
    max_fee: str | None,
    timeout: float,
    live: bool,
    as_json: bool,
) -> NoReturn:
    from quotewire_runtime._tools.jobs import derive_taker, parse_option_leg, run_job

    if config.derive is None:
        raise UsageError("this command needs a [derive] section")
    fee = _flag("--max-fee", max_fee, decimal) if max_fee else config.derive.max_fee
    price = _flag("--limit", limit, signed_decimal)
    order = derive.Order(tuple(map(parse_option_leg, legs)), direction, price, fee)
    if not as_json:
        package = ", ".join(
            f"{leg.side} {plain(leg.quantity)} {leg.instrument}" for leg in order.legs
        )
        bound = "at most" if direction is Side.BUY else "at least"
        print(
            printable(f"{direction} [{package}] for {bound} {price} USD, fee up to {fee}"),
            flush=True,
        )
    if not live:
        print(json.dumps(jsonable(order) | {"status": "not_sent"}) if as_json else _NOT_SENT)
        raise typer.Exit
    taker, driver = derive_taker(config, Keys(os.environ))
    _finish(run_job(driver, taker.take, order, patience=timeout), as_json, good=("filled",))


def order(config: ConfigPath, request_id: RequestId, as_json: AsJson = False) -> None:
    """Follow an earlier Longshot order to its final status."""
    _finish(_ask_longshot(config, "follow", request_id), as_json, good=("completed",))


def cancel(
    config: ConfigPath, request_id: RequestId, venue: OptionalVenue = None, as_json: AsJson = False
) -> None:
    """Cancel an order or RFQ that is still open."""
    from quotewire_runtime._tools.jobs import derive_taker, run_job

    settings = _config.load(config)
    if venue == "derive" or settings.longshot is None:
        _logs.configure("warning")
        taker, driver = derive_taker(settings, Keys(os.environ))
        _finish(run_job(driver, taker.cancel_rfq, request_id), as_json)
    _finish(_ask_longshot(config, "cancel", request_id), as_json, key="cancelled", good=(True,))


def markets(
    config: ConfigPath,
    market_type: Annotated[str | None, typer.Option("--type", help="Like sports (v2).")] = None,
) -> None:
    """List Longshot's open mention and event markets, one JSON line each."""
    key = TAKER_KEY if Keys(os.environ).has(TAKER_KEY) else None
    ending = _ask_longshot(config, "list_markets", key=key, market_type=market_type)
    if not isinstance(ending, events.TakerDone):
        _finish(ending, as_json=False)
    for market in ending.reply["markets"]:
        print(json.dumps(jsonable(market)))


def login(
    config: ConfigPath,
    maker: Annotated[bool, typer.Option("--maker", help="Use MM_PRIVATE_KEY.")] = False,
    as_json: AsJson = False,
) -> None:
    """Log in to Longshot and show the user_id that a maker needs for allow-listing."""
    _finish(_ask_longshot(config, "login", key="MM_PRIVATE_KEY" if maker else TAKER_KEY), as_json)


def _ask_longshot(
    config: ConfigPath, job: str, *args: object, key: str | None = TAKER_KEY, **options: object
) -> events.TakerDone | events.TakerFailed | events.OrderUnknown:
    from quotewire_runtime._tools.jobs import longshot_taker, run_job

    _logs.configure("warning")
    settings = _config.load(config)
    taker, driver = longshot_taker(settings, Keys(os.environ).signer(key) if key else None)
    return run_job(driver, getattr(taker, job), *args, **options)


def _flag(name: str, value: str | None, parse: Callable[[str], T]) -> T:
    if value is None:
        raise UsageError(f"{name} is required")
    try:
        return parse(value)
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def _finish(
    ending: events.TakerDone | events.TakerFailed | events.OrderUnknown,
    as_json: bool,
    *,
    key: str = "status",
    good: tuple[object, ...] | None = None,
) -> NoReturn:
    if isinstance(ending, events.TakerDone):
        result = ending.reply
        code = Exit.OK if good is None or result.get(key) in good else Exit.FAILED
    elif isinstance(ending, events.TakerFailed):
        code, result = Exit.FAILED, {"status": "error", "error": ending.error}
        warn(ending.error)
    else:
        code, result = Exit.UNKNOWN, {"status": "unknown", **jsonable(ending)}
        where = f"request_id {ending.request_id}" if ending.request_id else f"nonce {ending.nonce}"
        warning = f"the outcome is unknown ({ending.reason}). The order may have traded"
        advice = f"look up {where} of {ending.user} at the venue before you send another"
        warn(f"{warning}: {advice}")
    if as_json:  # numbers stay numbers, as the venue sent them
        print(_logs.redact(json.dumps(result, default=float)))
    elif not isinstance(ending, events.TakerFailed):
        show_rows({key: value for key, value in jsonable(result).items() if value is not None})
    raise typer.Exit(code)
