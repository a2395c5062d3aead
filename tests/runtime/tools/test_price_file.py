import gzip
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta, timezone

import pytest

from quotewire import UsageError
from quotewire_runtime._tools.backtest.price_file import PriceFile

START = 1_773_273_600
TABLE = [(0, "70123.45", "1.385"), (1, "70124", "1.3851"), (2, "", "1.385"), (90, "70100.5", "1.4")]
CLEAN = "time_ms,BTC,XRP\n" + "".join(f"{(START + t) * 1000},{a},{b}\n" for t, a, b in TABLE)
ROWS = [
    (START * 1000, {"BTC": 70123.45, "XRP": 1.385}),
    (START * 1000 + 1000, {"BTC": 70124, "XRP": 1.3851}),
    (START * 1000 + 2000, {"XRP": 1.385}),
    (START * 1000 + 90_000, {"BTC": 70100.5, "XRP": 1.4}),
]


@pytest.fixture
def read(tmp_path):
    def rows(data):
        (path := tmp_path / "p.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        with ExitStack() as cleanup:
            return list(PriceFile(path, ("BTC", "ETH", "XRP"), cleanup).rows())

    return rows


def table(header="time,BTC,XRP", time=str, number=str, row="{},{},{}"):
    lines = (row.format(time(START + t), a and number(a), number(b)) for t, a, b in TABLE)
    return "\n".join([header, *lines])


def clock(form, zone=UTC):
    return lambda seconds: datetime.fromtimestamp(seconds, zone).strftime(form)


def grouped(group, mark):
    return lambda text: f"{float(text):,}".translate({44: group, 46: mark})


SEMICOLONS = {"header": "time;BTC;XRP", "row": "{};{};{}"}
SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": ("Données de marché\n" + table(number=grouped("\xa0", ","), **SEMICOLONS)).encode(
        "cp1252"
    ),
    **{f"line ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {sep!r}": CLEAN.replace(",", sep) for sep in (";", "\t", "|", " , ")},
    "titles": "sep=,\nBTC, XRP and time\n\nExported 2026-03-12,,\n,,\n" + CLEAN + ",,\n \n",
    "comments": "# " + CLEAN.replace("\n", "\n# note\n", 2),
    "joined": CLEAN.replace("1.3851\n", "1.3851\ntime_ms,BTC,XRP\n"),
    "a repeated row": CLEAN + CLEAN.splitlines()[-1],
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "quoted": table('"Time","btc","Xrp"', row='"{}","{}","{}"'),
    "tickers": table("Open time,BTCUSDT,XRP/USD close"),
    "reordered": table("xrp_price,volume,timestamp,BTC (USD)", row="{2},7,{0},{1}"),
    "pandas": table(",BTC,XRP", clock("%Y-%m-%d %H:%M:%S+00:00")),
    "an index": table(",time,BTC,XRP", row="0,{},{},{}"),
    "microseconds": table(time=lambda t: t * 10**6),
    "nanoseconds": table(time=lambda t: t * 10**9),
    "float seconds": table(time=float),
    "scientific": table(time=lambda t: f"{t * 1000:.18e}", number=lambda n: f"{float(n):.18e}"),
    "fractions": table(time=lambda t: f"{t - 1},250", number=grouped("", ","), **SEMICOLONS),
    "iso": table(time=clock("%Y-%m-%dT%H:%M:%S.000Z")),
    "iso, basic and lower": table(time=clock("%Y%m%dt%H%M%Sz")),
    "a zone": table(time=clock("%Y-%m-%d %H:%M:%S %z", timezone(timedelta(hours=-5)))),
    "a zone in the header": table(
        "Time (UTC-04:00),BTC,XRP", clock("%Y-%m-%d %H:%M:%S", timezone(timedelta(hours=-4)))
    ),
    "a header's zone, unused": table("time ET,BTC,XRP", clock("%Y-%m-%d %H:%M:%S UTC")),
    "yfinance": table("Price,Close,Close\nTicker,BTC-USD,XRP-USD\nDatetime,,"),
    "swiss": table(number=grouped("\u2019", ".")).encode("cp1252"),
    "a row commented out": CLEAN + f"#{START + 95},1,1\n########\n",
    "no zone": table(time=clock("%Y/%m/%d %H:%M:%S UTC")),
    "date and time": table("Date,Time,BTC,XRP", clock("%Y-%m-%d,%H:%M:%S")),
    "two times": table("ts,datetime,BTC,XRP", lambda t: f"{t},{clock('%Y-%m-%dT%H:%M:%S')(t)}"),
    "decimal commas": table(number=grouped(".", ","), **SEMICOLONS),
    "quoted decimal commas": table(number=grouped("", ","), row='{},"{}","{}"'),
    "thousands": table(time="{:,}".format, number=lambda n: f"${float(n):,}", row='"{}","{}","{}"'),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_prices(read, name):
    assert read(SPELLINGS[name]) == ROWS


def test_columns_may_be_aligned_with_spaces(read):
    text = "time                   BTC\n2026-03-12 00:00:00    70123.45\n"
    assert read(text) == [(START * 1000, {"BTC": 70123.45})]


def test_a_second_has_the_last_price_that_came_up_to_it(read):
    text = f"time,BTC,ETH\n{START}.2,100,50\n{START}.9,101,\n{START + 1}.001,102,"
    assert read(text) == [
        (START * 1000 + 1000, {"BTC": 101, "ETH": 50}),
        (START * 1000 + 2000, {"BTC": 102}),
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        *(
            (f"{START + 99},{bad},1.4", "is not a price")
            for bad in ("abc", "-5", "0", "NaN", "inf")
        ),
        (f"{START + 99},1e99,1.4", "is not a price"),
        (f"{START + 99},\u0667\u0660\u0661\u0660\u0660,1.4", "is not a price"),
        (f"{START + 99},701005,1.4", "BTC jumps from 70100.5 to 701005"),
        (f'{START + 99},"70100,5",1.4', "decimal mark"),
        (f"{START + 99},70,100.5,1.4", "4 cells, but line 1 names 3"),
        (f"{START + 99},701", "2 cells, but line 1 names 3"),
        (f"{START + 89},70100,1.4", "out of order, as line 5 is later"),
        (f"{START + 90},70100,1.4", "line 5 has the same time and another BTC"),
        (f"{START + 10**8},70100,1.4", "over 31 days after line 5"),
        ("03/04/2026 10:00,70100,1.4", "its day or its month first"),
        ("1.77327E+12,70100,1.4", "a spreadsheet has rounded"),
        ("46093.5,70100,1.4", "not a time in seconds"),
        ("2026-02-30T00:00,70100,1.4", "is not a time"),
        ("0001-01-01T00:00+01:00,70100,1.4", "is not a time"),
        *((f"{cell},70100,1.4", "is not a time") for cell in ("", "#VALUE!", "#N/A", "#####")),
        ("Source: somewhere", "1 cell, but"),
        ("\0\0\0", "not a row"),
        pytest.param("9" * 200_000, "not a row", id="long"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(read, line, cause):
    with pytest.raises(UsageError, match=rf"p\.csv, line 6: .*{cause}"):
        read(CLEAN + line)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "has no header"),
        (CLEAN.partition("\n")[2], "has no header"),
        ("time,DOGE\n1773273600,1", "any of BTC, ETH or XRP"),
        ("time,BTC\n\n", "no prices below its header"),
        ("time,btc,BTCUSDT\n1773273600,1,1", "line 1: 'btc' and 'BTCUSDT' are both BTC"),
        ("time;XRP\n1773273600;1,385", "line 2: XRP '1,385' could be 1.385 or 1385"),
        ("open time,close time,BTC\n1773273600,1773273601,1", "line 2: .* give different times"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut off"),
        ("time EST,BTC\n2026-03-12 09:00,1", "line 2: .* write that as an offset"),
        (b"PK\x03\x04....", "save it as CSV"),
    ],
)
def test_a_file_that_cannot_be_used_says_why(read, data, cause):
    with pytest.raises(UsageError, match=cause):
        read(data)


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([(1, 101)], None),
        ([(1, 200), (2, 100)], "line 3: BTC jumps from 100 to 200"),
        ([(2 * 86_400, 101)], "line 3: over a day after line 2"),
        ([(60, 101), (120, 100)], "a price every 60 s"),
    ],
)
def test_what_is_odd_but_may_be_true_gets_one_warning(tmp_path, rows, warning):
    lines = (f"{START + second},{price}" for second, price in [(0, 100), *rows])
    (path := tmp_path / "p.csv").write_text("\n".join(["time,BTC", *lines]))
    with ExitStack() as cleanup:
        warnings = PriceFile(path, ("BTC",), cleanup).warnings
    assert [warning in each for each in warnings] == [True] * bool(warning)
