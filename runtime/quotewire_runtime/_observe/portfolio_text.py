"""Positions, greeks and profit: as figures for programs, and from those in words."""

from decimal import Decimal
from typing import Any

from msgspec import structs

from quotewire import Greeks, Portfolio
from quotewire._host import DAY_MS, plain
from quotewire_runtime._base.amounts import cents, dollars

POSITIONS_SHOWN = 20


def portfolio_figures(portfolio: Portfolio, now_ms: int) -> dict[str, Any]:
    """As `status --json` and `demo --json` print them."""
    is_today = portfolio.at_ms // DAY_MS >= now_ms // DAY_MS
    return {
        "realised_profit_micros": portfolio.realised_micros,
        "unrealised_profit_micros": portfolio.unrealised_micros,
        "fees_micros": portfolio.fees_micros,
        "profit_today_micros": portfolio.today_micros if is_today else 0,
        "positions": [
            {
                key: plain(value) if isinstance(value, Decimal) else value
                for key, value in structs.asdict(position).items()
            }
            for position in portfolio.positions
        ],
        "greeks": {key: structs.asdict(each) for key, each in portfolio.greeks.items()},
        "risk_problems": portfolio.problems,
        "marked_at_ms": portfolio.at_ms,
    }


def combined(portfolios: list[Portfolio], now_ms: int) -> Portfolio:
    """Of several accounts. Their positions are listed one after another."""
    greeks: dict[str, Greeks] = {}
    for key, each in (pair for portfolio in portfolios for pair in portfolio.greeks.items()):
        pairs = zip(structs.astuple(greeks.get(key, Greeks())), structs.astuple(each), strict=True)
        greeks[key] = Greeks(**dict(zip(Greeks.__struct_fields__, map(sum, pairs), strict=True)))
    of_today = (each for each in portfolios if each.at_ms // DAY_MS >= now_ms // DAY_MS)
    return Portfolio(
        at_ms=max(each.at_ms for each in portfolios),
        positions=tuple(position for each in portfolios for position in each.positions),
        greeks=greeks,
        problems={key: why for each in portfolios for key, why in each.problems.items()},
        realised_micros=sum(each.realised_micros for each in portfolios),
        unrealised_micros=sum(each.unrealised_micros for each in portfolios),
        fees_micros=sum(each.fees_micros for each in portfolios),
        today_micros=sum(each.today_micros for each in of_today),
    )


def describe_greeks(greeks: dict[str, float]) -> str:
    return (
        f"delta {greeks['delta']:+z,.3f}, gamma {greeks['gamma']:+z,.4f}, "
        f"vega {greeks['vega']:+z,.2f}, theta {greeks['theta']:+z,.2f}"
    )


def describe_position(position: dict[str, Any]) -> str:
    text = f"{Decimal(position['quantity']):+,f} at {cents(Decimal(position['average_price']))}"
    if position["mark"] is not None:
        text += f", marked {cents(Decimal(position['mark']))}"
    if position["venue_quantity"] is not None:
        text += f"; the venue says {position['venue_quantity']}"
    return text


def greek_rows(figures: dict[str, Any]) -> dict[str, str]:
    rows = {f"{key} greeks": describe_greeks(each) for key, each in figures["greeks"].items()}
    problems = figures["risk_problems"].items()
    return rows | {f"{key or 'all'} not quoted": why for key, why in problems}


def position_rows(figures: dict[str, Any], most: int = POSITIONS_SHOWN) -> dict[str, str]:
    """The largest, if there are too many."""
    positions = figures["positions"]
    if len(positions) > most:
        positions = sorted(positions, key=lambda each: -abs(Decimal(each["quantity"])))[:most]
    count = len(figures["positions"])
    rows = {"positions": f"{count:,}" + f", of which the {most} largest are" * (count > most)}
    return rows | {f"  {each['instrument']}": describe_position(each) for each in positions}


def profit_rows(figures: dict[str, Any]) -> dict[str, str]:
    realised, fees = dollars(figures["realised_profit_micros"]), dollars(figures["fees_micros"])
    return {
        "realised profit": f"{realised}, after {fees} of fees",
        "unrealised profit": dollars(figures["unrealised_profit_micros"]),
        "profit today": dollars(figures["profit_today_micros"]),
    }
