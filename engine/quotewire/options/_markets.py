"""The venue's market data for each instrument: whether it is believable, and how old it is."""

import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal

from msgspec import Struct, structs

from quotewire._core.json import number_in
from quotewire.options._black import YEAR_MS, black
from quotewire.options._model import MarketData
from quotewire.options._terms import Contract

FIRST_DATA_WITHIN = 1.0  # of subscribing; an RFQ waits this long before it is declined
ASK_AGAIN_AFTER = 15.0
FORGET_AFTER = 60.0
MAX_CHANNELS = 4000
LEAST_VOLATILITY, MOST_VOLATILITY = 0.01, 10.0
MARK_MOVE = Decimal("0.05")  # reprices, whatever the forward and the volatility say
# How far a mark may be from the value at its own volatility: so many times, plus a share of the
# forward. That share is larger in the last hour, when a venue may mark to an average.
MARK_FACTOR, MARK_SLACK, LAST_HOUR_SLACK = 1.5, 0.001, 0.01
PERPETUAL_FACTOR = 1.1  # and a perpetual's from its index
UNSEEN_MOVE = 1.5  # the most by which we believe that a forward moved while its data was stale
AWAITED = "awaiting market data"


class Tick(Struct, frozen=True, gc=False):
    """`flaw` says why it cannot be quoted on. An option marked at zero can still be valued."""

    index: float
    forward: float
    volatility: float
    discount: float
    mark: Decimal
    stamp_ms: float
    heard_at: float
    flaw: str | None
    can_value: bool
    is_sound_but_for_mark: bool


class Markets:
    def __init__(
        self, rules: MarketData, monotonic: Callable[[], float], venue_ms: Callable[[], int]
    ) -> None:
        self._rules, self._monotonic, self._venue_ms = rules, monotonic, venue_ms
        self.latest: dict[str, Tick] = {}
        self.last_good: dict[str, Tick] = {}
        self._asked_at: dict[str, float] = {}  # on this connection
        self._first_asked_at: dict[str, float] = {}
        self._wanted_at: dict[str, float] = {}

    def note(self, contract: Contract, stamp_ms: object, **fields: object) -> bool:
        """`fields` are as the venue sent them. False if this is not news that we asked for."""
        name, now = contract.name, self._monotonic()
        if name not in self._wanted_at:
            return False
        stamp, old = number_in(stamp_ms), self.latest.get(name)
        at_ms = min(math.inf if stamp is None else float(stamp), self._venue_ms())
        if old and at_ms < old.stamp_ms and now - old.heard_at < self._rules.max_age_seconds:
            return False
        tick = _checked(contract, at_ms, now, **fields)
        if tick.can_value and not _mark_fits(contract, tick, max(at_ms, self._venue_ms())):
            flaw = tick.flaw or "absurd mark for its volatility"
            tick = structs.replace(tick, flaw=flaw, can_value=False, is_sound_but_for_mark=True)
        self.latest[name] = tick
        if tick.can_value:
            self.last_good[name] = tick
        return True

    def age(self, tick: Tick) -> float:
        return max(self._monotonic() - tick.heard_at, (self._venue_ms() - tick.stamp_ms) / 1000)

    def fresh_for(self, name: str) -> float:
        tick = self.latest.get(name)
        return self._rules.max_age_seconds - self.age(tick) if tick else math.inf

    def problem(self, name: str, *, to_value: bool = False) -> str | None:
        tick = self.latest.get(name)
        if tick is not None and self.age(tick) < self._rules.max_age_seconds:
            return None if to_value and tick.can_value else tick.flaw and f"{tick.flaw}: {name}"
        now = self._monotonic()
        if now - self._first_asked_at.get(name, now) < FIRST_DATA_WITHIN:
            return AWAITED
        return f"{'stale' if tick else 'no'} market data: {name}"

    def believes(self, contract: Contract, mark: Decimal, earlier: Decimal) -> bool:
        """For a mark from the list of positions. `earlier` is its last one, or else its cost."""
        tick = self.latest.get(contract.name)
        if tick and self.fresh_for(contract.name) > 0 and tick.is_sound_but_for_mark:
            return _mark_fits(contract, structs.replace(tick, mark=mark), self._venue_ms())
        if (tick := self.last_good.get(contract.name)) is None:
            forward = contract.strike + float(earlier)  # roughly
            return abs(float(mark - earlier)) <= (UNSEEN_MOVE - 1) * forward
        ticks = (
            structs.replace(tick, index=tick.index * move, forward=tick.forward * move)
            for move in (1 / UNSEEN_MOVE, UNSEEN_MOVE)
        )
        bounds = [each for tick in ticks for each in _mark_range(contract, tick, self._venue_ms())]
        return min(bounds) <= float(mark) <= max(bounds)

    def believes_settlement(self, contract: Contract, price: Decimal) -> bool:
        tick = self.last_good.get(contract.name)
        near, factor = (tick.index, 2) if tick else (contract.strike, 100)
        return near / factor < float(price) < near * factor

    def has_moved(self, name: str, basis: Tick | None) -> bool:
        tick, rules = self.latest[name], self._rules
        if basis is None or tick.flaw:
            return True
        return (
            abs(tick.forward / basis.forward - 1) * 10_000 >= rules.reprice_forward_bps
            or abs(tick.volatility - basis.volatility) * 100 >= rules.reprice_vol_points
            or abs(tick.mark - basis.mark) >= MARK_MOVE * basis.mark
        )

    def behind(self, contracts: Sequence[Contract]) -> str | None:
        """One whose index has yet to follow that of another on the same underlying."""
        known = [(each, self.latest[each.name]) for each in contracts if each.name in self.latest]
        newest: dict[str, float] = {}
        for contract, tick in sorted(known, key=lambda pair: -pair[1].heard_at):
            index = newest.setdefault(contract.underlying, tick.index)
            if abs(tick.index / index - 1) * 10_000 >= max(self._rules.reprice_forward_bps, 5):
                return contract.name
        return None

    # Subscriptions.

    def is_asked_for(self, name: str) -> bool:
        return name in self._asked_at

    def to_ask_for(self, names: Iterable[str]) -> list[str]:
        """Those with no subscription, and then those that have been silent since they got one."""
        since = self._monotonic() - ASK_AGAIN_AFTER
        new, silent = [], []
        for name in names:
            if name not in self._asked_at:
                new.append(name)
            elif self._asked_at[name] < since:
                tick = self.latest.get(name)
                silent += [name] if tick is None or tick.heard_at < since else []
        return new + silent

    def asked_for(self, names: Iterable[str]) -> None:
        now = self._monotonic()
        for name in names:
            self._asked_at[name] = self._wanted_at[name] = now
            self._first_asked_at.setdefault(name, now)

    def unwanted(self, wanted: Iterable[str]) -> list[str]:
        now = self._monotonic()
        self._wanted_at.update((name, now) for name in wanted if name in self._wanted_at)
        since = now if len(self._wanted_at) > MAX_CHANNELS else now - FORGET_AFTER
        return [name for name, at in self._wanted_at.items() if at < since]

    def forget(self, names: Iterable[str]) -> None:
        tables = (self._asked_at, self._first_asked_at, self._wanted_at)
        for name in names:
            for table in (*tables, self.latest, self.last_good):
                table.pop(name, None)

    def connection_lost(self) -> None:
        self._asked_at.clear()
        self._first_asked_at.clear()


def _checked(
    contract: Contract,
    stamp_ms: float,
    now: float,
    *,
    index: object,
    forward: object,
    mark: object,
    volatility: object,
    discount: object = None,
) -> Tick:
    if contract.is_perpetual:
        forward, volatility, discount = mark, 0, 1
    given = {"mark": mark, "volatility": volatility, "forward": forward, "index": index}
    exact = {name: number_in(value) for name, value in given.items()}
    price, vol, ahead, spot = (
        math.nan if value is None else float(value) for value in exact.values()
    )
    factor = 1.0 if discount is None else float(number_in(discount) or 0)
    if contract.is_perpetual:
        least, most = spot / PERPETUAL_FACTOR, spot * PERPETUAL_FACTOR
    else:  # no option is worth less than its exercise, or more than what it delivers
        gain = ahead - contract.strike if contract.is_call else contract.strike - ahead
        least, most = factor * gain - 0.05 * ahead, ahead if contract.is_call else contract.strike
    believable = {
        "volatility": contract.is_perpetual or LEAST_VOLATILITY < vol <= MOST_VOLATILITY,
        "index": spot > 0,
        "forward": contract.is_perpetual or 0.5 * spot < ahead < 2 * spot,
        "discount factor": 0.5 < factor < 1.5,
        "mark": price > 0 and least <= price <= 1.01 * most,
    }
    wrong = [name for name, is_believable in believable.items() if not is_believable]
    flaw = _flaw(wrong[0], given.get(wrong[0], discount)) if wrong else None
    can_value = not wrong or (wrong == ["mark"] and price == 0 and least <= 0)
    mark_price = exact["mark"] or Decimal(0)
    return Tick(
        spot, ahead, vol, factor, mark_price, stamp_ms, now, flaw, can_value, wrong == ["mark"]
    )


def _mark_fits(contract: Contract, tick: Tick, now_ms: float) -> bool:
    least, most = _mark_range(contract, tick, now_ms)
    return least <= float(tick.mark) <= most


def _mark_range(contract: Contract, tick: Tick, now_ms: float) -> tuple[float, float]:
    if contract.expiry_ms is None:
        return tick.index / PERPETUAL_FACTOR, tick.index * PERPETUAL_FACTOR
    left_ms = contract.expiry_ms - now_ms
    terms = contract.is_call, tick.forward, contract.strike, left_ms / YEAR_MS, tick.volatility
    value = tick.discount * black(*terms)[0]
    slack = tick.forward * (MARK_SLACK if left_ms > 3_600_000 else LAST_HOUR_SLACK)
    return value / MARK_FACTOR - slack, value * MARK_FACTOR + slack


def _flaw(name: str, value: object) -> str:
    if value is None or value == "":
        return f"missing {name}"
    number = number_in(value)
    kind = "absurd" if number is None or number > 0 else "negative" if number else "zero"
    return f"{kind} {name}"
