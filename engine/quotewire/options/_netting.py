"""Net positions at their average prices, and the profit that trades in them make."""

from collections.abc import Callable, Sequence
from decimal import Decimal, localcontext

from msgspec import Struct

from quotewire._core.actions import Action
from quotewire._core.commitment import MAX_STORED, Commitment
from quotewire._core.money import EXACT, from_micros
from quotewire._core.portfolio import Portfolio
from quotewire._core.recent import RecentIds
from quotewire.events import Realised
from quotewire.options._listed import PRICE_STEP
from quotewire.options._terms import Trade, trades_of
from quotewire.options._today import Today

ZERO = Decimal(0)
MAX_ESTIMATED_FEES = REMEMBERED_NAMES = 1000


class Holding(Struct):
    quantity: Decimal = ZERO
    average_price: Decimal = ZERO
    mark: Decimal | None = None


class Netting:
    def __init__(
        self, stored: Portfolio, fills: Sequence[Commitment], emit: Callable[[Action], None]
    ) -> None:
        self.held = {
            each.instrument: Holding(each.quantity, each.average_price, each.mark)
            for each in stored.positions
            if each.quantity
        }
        self.realised_micros, self.fees_micros = stored.realised_micros, stored.fees_micros
        self._emit, self._today = emit, Today(from_micros(stored.today_micros), stored.at_ms)
        traded = (trade.instrument for fill in fills for trade in trades_of(fill))
        self._had = RecentIds(REMEMBERED_NAMES, traded)
        self._estimated_fees: dict[str, Decimal] = {}

    def quantity(self, name: str) -> Decimal:
        return self.held[name].quantity if name in self.held else ZERO

    @property
    def unrealised_micros(self) -> int:
        with localcontext(EXACT):
            marked = (each for each in self.held.values() if each.mark is not None)
            gains = (each.quantity * ((each.mark or 0) - each.average_price) for each in marked)
            return in_micros(sum(gains, ZERO))

    @property
    def today_micros(self) -> int:
        return in_micros(self._today.profit)

    def forgo(self, gain: Decimal) -> None:
        self._today.add(gain.copy_negate())

    def correct_fee(self, fill_id: str, fee: Decimal, now_ms: int) -> bool:
        estimate = self._estimated_fees.pop(fill_id, fee)
        if estimate != fee:
            self._realise(f"fee:{fill_id}", "fee", ZERO, EXACT.subtract(fee, estimate), now_ms)
        return estimate != fee

    def _await_fee(self, fill_id: str, estimate: Decimal) -> None:
        self._estimated_fees[fill_id] = estimate
        if len(self._estimated_fees) > MAX_ESTIMATED_FEES:
            del self._estimated_fees[next(iter(self._estimated_fees))]

    def _trade(self, trade: Trade) -> Decimal:
        """Returns the gain on what it closes, against the average price."""
        holding = self.held.setdefault(trade.instrument, Holding())
        with localcontext(EXACT):
            before, after = holding.quantity, holding.quantity + trade.quantity
            if holding.mark is None:
                holding.mark = trade.price
            self._today.add(trade.quantity * (holding.mark - trade.price))
            closed = min(before, -trade.quantity, key=abs) if before * trade.quantity < 0 else ZERO
            gain = closed * (trade.price - holding.average_price)
            if before * after <= 0:
                holding.average_price = trade.price
            elif not closed:
                cost = before * holding.average_price + trade.quantity * trade.price
                holding.average_price = (cost / after).quantize(PRICE_STEP).normalize()
        holding.quantity = after
        if not after:
            del self.held[trade.instrument]
            self._had.add(trade.instrument)
        return gain

    def _realise(
        self, key: str, cause: str, gain: Decimal, fee: Decimal, at_ms: int, estimated: bool = False
    ) -> None:
        profit = in_micros(EXACT.subtract(gain, fee))
        self._today.add(fee.copy_negate())
        self.realised_micros += profit
        self.fees_micros += in_micros(fee)
        self._emit(Realised(key, cause, profit, at_ms, estimated))


def in_micros(amount: Decimal) -> int:
    """A venue may send any number, and the ledger has to be able to add these up."""
    most = MAX_STORED // 1000
    return max(min(round(amount.scaleb(6, EXACT)), most), -most)
