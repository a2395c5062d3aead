"""How markets ended, from the public routes. Many fills share a market, so each is read once."""

from functools import partial

from msgspec import Struct

from quotewire._core.api import Api, ReadFailed, Rota
from quotewire._core.commitment import Commitment
from quotewire._core.json import read
from quotewire._core.scheduler import Flow
from quotewire.longshot._model import WINDOWS
from quotewire.longshot._reconcile._listing import Amount
from quotewire.longshot._terms import PriceWindow, markets_of, windows_of

LOOKUP_SECONDS = 15.0
MAX_FAILURES = 3  # in one pass
_DIRECTIONS = {"YES": "up", "NO": "down"}

_Series = tuple[str, int]  # an asset, and the length of its windows


class Ruling(Struct, frozen=True, gc=False):
    result: str  # "up", "down" or "voided"
    at_ms: int


class _Wanted(Struct, gc=False):
    series: list[_Series]  # the lists of resolutions that may hold the market
    singly: bool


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
        self.undecided: set[str] = set()  # when last asked, the venue said that these are not final
        self.answered_at_ms: dict[str, int] = {}  # every route that could rule on it has replied
        self.rota = Rota[str](api, LOOKUP_SECONDS)
        self.problem: str | None = None
        self._api = api
        self._failures = 0

    def look_up(self, due: list[Commitment], running: list[Commitment]) -> Flow[None]:
        """Of `running` parlays, read the legs that have ended: v1 shows only the latest 50."""
        wanted: dict[str, _Wanted] = {}
        for count, parlay in enumerate((*running, *due)):
            for market, window in zip(markets_of(parlay), windows_of(parlay), strict=True):
                singly = count >= len(running) and (window is None or self._api.version == 2)
                wanted[market] = _Wanted(self._series_of(parlay, window), singly)
            yield from self._api.breathe(count)
        unruled = {key: each for key, each in wanted.items() if key not in self.rulings}
        self.problem, self._failures, failed = None, 0, set[_Series]()
        for series in sorted({series for each in unruled.values() for series in each.series}):
            if not (yield from self._read(self._read_series(*series))):
                failed.add(series)
        self.rulings = {key: self.rulings[key] for key in wanted if key in self.rulings}
        self.answered_at_ms = {key: self.answered_at_ms.get(key, 0) for key in unruled}
        self.undecided &= unruled.keys()
        for key, each in unruled.items():
            if not each.singly and failed.isdisjoint(each.series):
                self.answered_at_ms[key] = self._api.now_ms()
        singles = (key for key, each in unruled.items() if each.singly and key not in self.rulings)
        self._failures = 0  # the other route may work
        for key in self.rota.turns(singles):
            answered = yield from self._read(self._read_one(key))
            if answered and (key in self.undecided or failed.isdisjoint(unruled[key].series)):
                self.answered_at_ms[key] = self._api.now_ms()
            if self._failures >= MAX_FAILURES:
                return  # the next pass starts with the rest

    def _series_of(self, parlay: Commitment, window: PriceWindow | None) -> list[_Series]:
        if window is not None:
            return [(window.asset, window.seconds)] if window.end_ms <= self._api.now_ms() else []
        assets = () if parlay.windows else parlay.assets  # format 1 of the ledger kept no windows
        return [(asset, seconds) for asset in assets for seconds in WINDOWS.values()]

    def _read(self, lookup: Flow[None]) -> Flow[bool]:
        """One market that cannot be read must not hold up the others."""
        if self._failures >= MAX_FAILURES:
            return False
        try:
            yield from lookup
        except ReadFailed as failure:
            self.problem, self._failures = str(failure), self._failures + 1
            return False
        return True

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
