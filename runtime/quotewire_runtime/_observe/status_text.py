"""A venue's status, in words."""

from decimal import Decimal

from quotewire._host import STANDING_BY
from quotewire_runtime._base.amounts import counted, dollars
from quotewire_runtime._base.text import printable
from quotewire_runtime._observe.narration import describe_skips
from quotewire_runtime._observe.portfolio_text import greek_rows, position_rows, profit_rows
from quotewire_runtime._observe.status import NOT_RUNNING, Status


def describe_status(name: str, status: Status) -> str:
    def usd(key: str) -> str | None:
        return None if status[key] is None else dollars(status[key])

    unknown, estimates = status["unknown_quote_ids"], status["estimated_settlements"]
    is_netted = "positions" in status
    guess = "at the last marks" if is_netted else "the worst case"
    rows = {
        "liability": usd("liability_micros"),
        **{
            f"limit {key}": f"{amount_of(key, each['used'])} of {amount_of(key, each['limit'])}"
            for key, each in status["limits"].items()
        },
        **{f"limit {key}": amount_of(key, odds) for key, odds in status["odds_limits"].items()},
        "open quotes": status["open_quotes"],
        "unknown quotes": " ".join([str(len(unknown)), *unknown[:3], "..." * (len(unknown) > 3)]),
        "unexplained": usd("unexplained_micros") if status["unexplained_micros"] else None,
        "fills": f"{status['fills']:,} ({status['open_fills']:,} open)",
        "realised profit": usd("realised_profit_micros"),
        "of which estimated": f"{usd('estimated_profit_micros')}, {guess} of {estimates}"
        if estimates
        else None,
        **(profit_rows(status) | greek_rows(status) | position_rows(status) if is_netted else {}),
        "win rate": None if status["win_rate"] is None else f"{status['win_rate']:.0%} of bets",
        "in the last 24 hours": f"{counted(status['rfqs'], 'RFQ')}, "
        f"{counted(status['quotes'], 'quote')}, {counted(status['auctions_won'], 'auction')} won",
        "  skipped": describe_skips(status["skips"]) or None,
        "available": usd("available_micros"),
        "last reconcile": status["reconcile_problem"],
    }
    why = why_not_quoting(status)
    lines = [f"{name}: {f'not quoting: {why}' if why else 'quoting'}"]
    shown = {label: value for label, value in rows.items() if value is not None}
    width = max(22, *map(len, shown)) + 2
    lines += [f"  {label:<{width}}{value}".rstrip() for label, value in shown.items()]
    for member in status.get("members", ()):
        lines.append(f"  member {member['name']} on {member['host']}: {member_state(member)}")
        if member["why_not_quoting"] != STANDING_BY:  # the figures are those of its name
            lines.append(f"    {member_figures(member)}")
    lines += [f"  {sentence}" for sentence in describe_differences(status)]
    return "\n".join(map(printable, lines))


def member_state(member: Status) -> str:
    return str(member["why_not_quoting"] or "quoting").replace("halted: halted by", "halted by", 1)


def member_figures(member: Status) -> str:
    at_risk = member["fill_liability_micros"] + member["quote_liability_micros"]
    return (
        f"{counted(member['fills'], 'fill')}, {dollars(at_risk)} at risk, "
        f"a claim on {dollars(member['claim_micros'])}; {counted(member['quotes'], 'quote')} "
        "in the last 24 hours"
    )


def why_not_quoting(status: Status) -> str | None:
    why: str | None = status["why_not_quoting"]
    why = why and why.replace("halted: halted by", "halted by", 1)
    return f"{why}; and {NOT_RUNNING}" if status["halted"] and not status["running"] else why


def amount_of(limit: str, written: str | None) -> str:
    """An amount in the unit of the limit that is called so."""
    if written is None:
        return "none"
    if limit.endswith("_odds"):
        return f"{written}x"
    is_money = not limit.startswith(("size_", "net_size", "net_delta", "shock_spot", "shock_vol"))
    return dollars(Decimal(written)) if is_money else f"{Decimal(written):,f}"


def describe_differences(status: Status) -> list[str]:
    differs, sentences = status["file_differs"], []
    if status.get("limits_differ"):
        sentences.append("The members' limits differ, and the stricter of each holds.")
    for name in status.get("unwatched", ()):
        sentences.append(
            f"No member is watching the positions of {name}. They count at their last marks, "
            "and as all of any limit that was added since."
        )
    if differs["problem"]:
        sentences.append(f"The config file differs, and cannot be used: {differs['problem']}")
    pending = [f"{key} is {amount_of(key, it)} there" for key, it in differs["limits"].items()]
    pending += [f"{key} has changed" for key in differs["needs_reload"] if ".limits." not in key]
    if pending:
        how = "`quotewire reload`" if differs["needs_reload"] else "A restart"
        sentences.append(f"The config file differs: {', '.join(pending)}. {how} applies that.")
    if keys := ", ".join(differs["needs_restart"]).replace(".strategy", ".strategy or its code"):
        sentences.append(f"The config file differs: {keys} changed, which needs a restart.")
    return sentences
