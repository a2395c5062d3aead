"""One cell of a price file: a time or a number, however it is spelt."""

import re
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

FIRST_MS, LAST_MS = 10**12, 4 * 10**12  # the years 2001 to 2096
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_DECORATION = re.compile(r"^(?:US)?\$\s*|\s*(?:\$|USD[TC]?)$|^USD[TC]?\s*|^\+", re.IGNORECASE)
_GROUPING = " '_\u00a0\u202f\u2009\u2019\udca0\udc92"  # the last two are Windows', undecoded
_NUMBERS = {
    mark: re.compile(
        rf"(?P<whole>[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{2,3}})*"
        rf"[{other}{_GROUPING}][0-9]{{3}})(?:[{mark}](?P<part>[0-9]*))?(?P<power>[eE][-+]?[0-9]{{1,2}})?"
    )
    for mark, other in (".,", ",.")
}
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T\s_]+(\d\d?)(:.*))?")
_YEAR_LAST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?(?:[\s,T].*)?")
_OFFSET = re.compile(r"(?:UTC|GMT|[(\[]) ?([-+\u2212]) ?([01]?\d)(?::?([0-5]\d))?\b", re.IGNORECASE)
_NAMED_ZONE = re.compile(
    r"(?<![a-z])(?:[ECMP][SD]?T|[CEW]ES?T|[BIJK]ST|AE[SD]T|HKT|SGT|MSK|local|eastern|pacific"
    r"|(?:America|Europe|Asia|Africa|Australia|US)/\w+)(?![a-z])",
    re.IGNORECASE,
)


class BadCell(Exception):
    """Its text finishes a sentence that begins with the cell."""


def readings(cell: str) -> dict[str, str]:
    """The number as Python would write it, under each decimal mark that fits."""
    cell, found = _DECORATION.sub("", cell), {}
    for mark, pattern in _NUMBERS.items():
        if (match := pattern.fullmatch(cell)) and (match["whole"] or match["part"]):
            whole = "".join(filter(str.isdigit, match["whole"]))
            found[mark] = f"{whole or 0}.{match['part'] or 0}{match['power'] or ''}"
    return found


def decimal_mark_of(cell: str) -> str | None:
    """None if it could be either."""
    marks = list(readings(cell))
    return marks[0] if len(marks) == 1 else None


def read_price(cell: str, mark: str | None) -> float:
    """`mark` is the file's decimal mark, if any of its prices shows it."""
    if mark == "." and cell.isascii() and cell.replace(".", "", 1).isdigit():
        price = float(cell)
    elif not (found := readings(cell)):
        raise BadCell("is not a price; leave the cell empty if there is none")
    elif mark is None and len(set(found.values())) > 1:
        low, high = sorted(map(float, found.values()))
        raise BadCell(f"could be {low:g} or {high:.0f}; save the prices with more decimals")
    elif (mark or ".") not in found:
        raise BadCell(f"does not have the decimal mark of the file's other prices, {mark!r}")
    else:
        price = float(found[mark or "."])
    if not 1e-6 <= price < 1e10:
        raise BadCell("is not a price; leave the cell empty if there is none")
    return price


def zone_in(heading: str) -> timezone | None:
    """For the dates below it that name none. None if it names one that is not a fixed offset."""
    if match := _OFFSET.search(heading):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    return None if _NAMED_ZONE.search(heading) else UTC


def read_time(cell: str, zone: timezone | None = UTC) -> int:
    """Microseconds since 1970. The unit of a number shows in its size."""
    if cell.isascii() and cell.isdigit() and len(cell) < 30:
        return _in_microseconds(int(cell))
    if not (found := readings(cell)):
        return _read_date(cell, zone)
    if "e" in cell.lower() and sum(map(str.isdigit, cell.lower().partition("e")[0])) < 10:
        raise BadCell("is a time that a spreadsheet has rounded; save the column as text")
    return _in_microseconds(min(map(Decimal, found.values())))


def _in_microseconds(number: int | Decimal) -> int:
    for nanoseconds in (10**6, 10**9, 10**3, 1):
        if FIRST_MS * 10**6 <= number * nanoseconds < LAST_MS * 10**6:
            return int(number * nanoseconds) // 1000
    raise BadCell("is not a time in seconds, milliseconds or microseconds since 1970")


def _read_date(cell: str, zone: timezone | None) -> int:
    text = re.sub(r"\s*(?:UTC|GMT)(?=[-+])|\s+(?=[-+Z])", "", cell.upper())
    text = re.sub(r"(?<=:\d\d)([.,]\d+)?\s*(?:UTC|GMT)$", r"\1Z", text)
    text = re.sub(r"\s*(?:UTC|GMT)$", "", text)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, hour, rest = match.groups()
        text = f"{year}-{month:0>2}-{day:0>2}T{hour or '':0>2}{rest or ''}"
    elif _YEAR_LAST.fullmatch(text):
        raise BadCell("may have its day or its month first; write it like 2026-03-12T14:05:00Z")
    try:
        when = datetime.fromisoformat(text)
    except ValueError:
        raise BadCell("is not a time; write it like 2026-03-12T14:05:00Z") from None
    if not (when.tzinfo or zone):
        raise BadCell("is in the header's time zone; write that as an offset, like UTC-05:00")
    micros = (when.replace(tzinfo=when.tzinfo or zone) - _EPOCH) // _MICROSECOND
    if not FIRST_MS * 1000 <= micros < LAST_MS * 1000:
        raise BadCell("is not a time in this century")
    return micros
