"""How markets ended, from the public routes. Many fills share a market, so each is read once."""

from collections.abc import Iterable
from functools import partial

from msgspec import Struct

from quotewire._commitment import Commitment
from quotewire._json import read
from quotewire._scheduler import Flow
from quotewire.longshot._model import WINDOWS
from quotewire.longshot._reconcile._api import Api, ReadFailed, Rota
from quotewire.longshot._reconcile._listing import Amount
from quotewire.longshot._terms import markets_of, windows_of

LOOKUP_SECONDS = 15.0
MAX_FAILURES = 3  # in one pass
_DIRECTIONS = {"YES": "up", "NO": "down"}


class Ruling(Struct, frozen=True, gc=False):
    result: str  # "up", "down" or "voided"
    at_ms: int


class _Resolution(Struct):
    market_id: int
    outcome: str | None = None
    resolved_at_ms: Amount | None = None


class _Resolutions(Struct):
    resolutions: list[_Resolution]


class Market(Struct):
    status: str | None = None
    market_type: str | None = None
    resolved_outcome: str | None = None
    resolution_time_ms: Amount | None = None


class _MarketReply(Struct):
    market: Market


def read_market(api: Api, market_id: object) -> Flow[Market | None]:
    path = f"/v1/markets/{market_id}"
    reply = yield from api.get_if_offered(path, partial(read, kind=_MarketReply))
    return reply.market if reply else None


class Outcomes:
    def __init__(self, api: Api) -> None:
        self.rulings: dict[str, Ruling] = {}
        self.undecided: set[str] = set()  # the venue has just said that these are not final
        self.rota = Rota[str](api, LOOKUP_SECONDS)
        self.problem: str | None = None
        self._api = api
        self._failures = 0

    def look_up(self, parlays: Iterable[Commitment]) -> Flow[None]:
        wanted: dict[str, bool] = {}  # a market's id: whether it may be an event
        series: dict[tuple[str, int], None] = {}
        for count, parlay in enumerate(parlays):
            windows = windows_of(parlay)
            for market, window in zip(markets_of(parlay), windows, strict=True):
                wanted[market] = window is None
                if market in self.rulings:
                    continue
                if window is not None and window.end_ms <= self._api.now_ms():
                    series[window.asset, window.seconds] = None
                elif not parlay.windows:  # format 1 of the ledger did not keep them
                    pairs = ((a, seconds) for a in parlay.assets for seconds in WINDOWS.values())
                    series.update(dict.fromkeys(pairs))
            yield from self._api.breathe(count)
        self.undecided, self.problem, self._failures = set(), None, 0
        for asset, seconds in series:
            yield from self._read(self._read_series(asset, seconds))
        self.rulings = {key: self.rulings[key] for key in wanted if key in self.rulings}
        singly = (key for key, is_event in wanted.items() if is_event or self._api.version == 2)
        for market in self.rota.turns(key for key in singly if key not in self.rulings):
            yield from self._read(self._read_one(market))
            if self._failures >= MAX_FAILURES:
                return  # the next pass starts with the rest

    def _read(self, lookup: Flow[None]) -> Flow[None]:
        """One market that cannot be read must not hold up the others."""
        try:
            if self._failures < MAX_FAILURES:
                yield from lookup
        except ReadFailed as failure:
            self.problem, self._failures = str(failure), self._failures + 1

    def _read_series(self, asset: str, seconds: int) -> Flow[None]:
        path = f"/v1/mm/recent_resolutions?asset={asset}&duration_secs={seconds}&limit=50"
        reply = yield from self._api.get_if_offered(path, partial(read, kind=_Resolutions))
        for row in reply.resolutions if reply else ():
            if result := _DIRECTIONS.get((row.outcome or "").upper()):
                self.rulings[str(row.market_id)] = Ruling(result, row.resolved_at_ms or 0)

    def _read_one(self, market_id: str) -> Flow[None]:
        if (market := (yield from read_market(self._api, market_id))) is None:
            return
        # A disputed market may already show an outcome, which may yet be overturned.
        status = (market.status or "RESOLVED").upper()
        result = _DIRECTIONS.get((market.resolved_outcome or "").upper())
        if status == "VOIDED":
            self.rulings[market_id] = Ruling("voided", market.resolution_time_ms or 0)
        elif status == "RESOLVED" and result:
            self.rulings[market_id] = Ruling(result, market.resolution_time_ms or 0)
        elif status != "RESOLVED":
            self.undecided.add(market_id)
