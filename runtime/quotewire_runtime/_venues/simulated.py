"""What `sim`, `demo`, `check`, `backtest` and `simulate` ask of a venue."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random
from typing import Any, Generic, TypeVar

from quotewire import testing
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues.flags import NoFlags

R = TypeVar("R")
Table = dict[str, Any]  # a venue's section, as it is written
PriceRow = tuple[int, dict[str, float]]  # a whole second, in ms, and the prices that came in it


class Showcase:
    """The demo at one venue."""

    def __init__(self, simulators: list[testing.Venue], settings: Table) -> None:
        self.simulators = simulators
        self.settings = settings

    def figures(self) -> dict[str, int]:
        return {}

    def last_figures(self) -> dict[str, int]:
        """Once the bot has stopped."""
        return {}


class Examiner(Generic[R]):
    """Puts valid but awkward RFQs to a strategy, through a simulator and the real engine."""

    label: str
    simulators: list[testing.Venue]
    settings: Table  # the user's section, less what would keep RFQs from the strategy
    warm_up = 0.0  # seconds before the first RFQ
    pause: float  # seconds between two

    def rfqs(self, rng: Random) -> Iterator[R]:
        """Each awkward case by itself, and then random mixtures without end."""
        raise NotImplementedError

    def send(self, rfq: R) -> str:
        """Have the simulator send a copy of it. Returns the copy's id."""
        raise NotImplementedError

    def withdraw(self, request_id: str) -> None:
        """Its taker leaves."""

    def admit_takers(self) -> float:
        """Start the simulator's own traffic, which fills. Returns a pause that leaves it room."""
        raise NotImplementedError

    def simpler(self, rfq: R) -> Iterator[R]:
        """RFQs that are a step simpler, the boldest step first."""
        raise NotImplementedError

    def describe(self, rfq: R) -> str:
        raise NotImplementedError

    def hedges(self, rng: Random) -> Iterator[list[R]]:
        """Sets of RFQs that a taker could trade together with no risk."""
        raise NotImplementedError

    def sure_win(self, rfqs: list[R], quotes: list[list[Any]]) -> str | None:
        """How our quotes on such a set would pay the taker whatever happens, if they would."""
        raise NotImplementedError


@dataclass(frozen=True)
class Bet:
    """One of our quotes in a backtest, once its outcome is known."""

    taker: str  # the kind
    placed_ms: int
    ended_ms: int
    odds: float
    taker_wins: bool | None  # None if it was voided
    stake_micros: int  # 0 if we lost the auction
    profit_micros: int


@dataclass(frozen=True)
class Contest:
    """What a backtest is played with."""

    rows: Iterator[PriceRow]
    assets: tuple[str, ...]  # that have prices
    last_ms: int
    seed: int
    rfqs_per_second: float
    rivals: int
    on_bet: Callable[[Bet], object]


class Backtester:
    assets: tuple[str, ...]
    takers: tuple[str, ...]  # their kinds
    settles_within: float  # seconds after the last price

    def invent_prices(self, seed: int, first_ms: int, last_ms: int) -> Iterator[PriceRow]:
        raise NotImplementedError

    def simulators(self, section: Any, contest: Contest) -> list[testing.Venue]:
        raise NotImplementedError

    def settings(self, section: Any, written: Table) -> Table:
        """The user's section, with whatever a live bot would need and it lacks."""
        raise NotImplementedError


class Simulation:
    flags: type = NoFlags  # for `sim`

    def backtester(self) -> Backtester | None:
        return None

    def serve(self, seed: int, rate: float, flags: Any, keys: Keys) -> dict[str, testing.Venue]:
        """For `sim`, by the names under which it lists them."""
        raise NotImplementedError

    def point_at(self, origin: str, settings: Table) -> Table:
        """The section, with its addresses and its account changed to the simulator's."""
        raise NotImplementedError

    def showcase(self) -> Showcase:
        raise NotImplementedError

    def examiners(self, section: Any, settings: Table) -> list[Examiner[Any]]:
        raise NotImplementedError


def towards(least: int, value: int) -> Iterator[int]:
    """Values from `least` up to just under `value`, closing in by halves."""
    gap = value - least
    while gap > 0:
        yield value - gap
        gap //= 2
