"""What the runtime asks of a venue. docs/architecture.md says which parts a new one needs."""

import mmap
from collections.abc import Callable, Container
from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

from quotewire import Commitment, HttpRequest, Machine, Maker, Send, Snapshot
from quotewire._host import SUMS, Limits
from quotewire.events import Settled
from quotewire_runtime._base.amounts import cents
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.section import Section
from quotewire_runtime._venues.simulated import Simulation

if TYPE_CHECKING:
    from quotewire_runtime._venues.taker import Taker

SIM_PORT = 3001
SLOT_DATA_SIZE = 511  # with its mark, one disk sector: power loss leaves it old or new, never mixed

S = TypeVar("S", bound=Section)
AnyStrategy = Callable[[Any], Any]


@dataclass(frozen=True)
class Part:
    """One engine, and what its driver needs."""

    engine: Machine
    api_url: str | None = None
    is_feed: bool = False  # it serves a maker, and never polls busily
    is_urgent: bool = False  # its microseconds count
    estimates: Callable[[], str] | None = None  # for the next run's `Setup`


class StrategyMaker(Protocol):
    def __call__(self, model: object, prices: object = None, /) -> AnyStrategy | None:
        """What the engine is to call: the user's strategy, or the venue's model if it is given."""


@dataclass(frozen=True)
class Setup:
    """What a venue's engines are made from, beside its section."""

    name: str
    keys: Keys
    quoting: bool  # False: only watch
    live: bool
    seed: int
    snapshot: Snapshot | None
    wants_model: bool
    estimates: str | None  # as an earlier run left them
    strategy: StrategyMaker
    has_market_data: bool  # False in a replay of release 0.1, which asked for none

    def arguments(self, section: Section) -> dict[str, Any]:
        """Those that every maker takes."""
        return {
            "url": section.required_url(self.name),
            "live": self.live,
            "snapshot": self.snapshot,
            "rng": Random(f"{self.seed} {self.name}"),
        }


class JournalFormat:
    """How a quote in flight is laid out in the `SLOT_DATA_SIZE` bytes that start at `at`."""

    suffix: str
    magic: bytes

    def store(self, slots: mmap.mmap, at: int, venue: str, quoted: Any) -> bytes:
        """Returns the quote's `key`."""
        raise NotImplementedError

    def key(self, venue: str, quote_id: str) -> bytes:
        raise NotImplementedError

    def name(self, slots: mmap.mmap, at: int, quote_id: str) -> None:
        """Add the venue's id for the quote."""
        raise NotImplementedError

    def read(self, data: bytes) -> tuple[str, Commitment]:
        raise NotImplementedError


class Venue(Generic[S]):
    name: str
    section: type[S]
    maker: type[Maker]
    limits_kind: type[Any]  # what `limits` returns
    config_template: str  # with `SIM_PORT` in its addresses
    strategy_template: str  # a file in `templates`
    quotes_rest: bool  # whether a quote stands until it is cancelled
    # With one of its own, a quote reaches the database only if it fills or falls into doubt.
    journal: JournalFormat | None = None
    is_known_by_its_key = False  # so `rebind` cannot tell that an account is the same one
    taker: "Taker[S] | None" = None
    simulation: Simulation
    # The variables that the maker reads, each with what the simulator wants. None: any new key.
    simulator_secrets: tuple[tuple[str, str | None], ...]

    def account(self, section: S, keys: Keys) -> object:
        """What the engine is given to say who we are."""
        raise NotImplementedError

    def account_name(self, account: object) -> str:
        """For the ledger, so no secret. Raises UsageError if that is not what `account` gives."""
        raise NotImplementedError

    def wallet_name(self, account: object) -> str:
        """The same for all accounts that share one allowance of requests."""
        return self.account_name(account)

    def parts(self, section: S, setup: Setup) -> dict[str, Part]:
        """The maker, under the venue's name, after any engines that feed it."""
        raise NotImplementedError

    def limits(self, section: S, *, live: bool) -> Any:
        """As its maker takes them. Raises UsageError if a live one would lack any."""
        raise NotImplementedError

    def summing(self, names: Container[str]) -> Any:
        """Limits under which a book keeps its liability by market and so on, for these names."""
        kind = Limits if self.quotes_rest else self.limits_kind
        return kind(**{key: 0 for key in SUMS if key in names and key in kind.__struct_fields__})

    def terms_text(self, item: Commitment) -> str:
        """A quote's or a fill's amounts, for people."""
        return f"risking {cents(item.liability_micros)}"

    def legs_text(self, item: Commitment) -> str:
        return ", ".join(item.legs)

    def describe(self, quoted: Any) -> tuple[str, str] | None:
        """Its RFQ's id, and its terms. None if it was found at the venue, and not decided on."""
        raise NotImplementedError

    def explain(self, data: str | dict[str, Any]) -> dict[str, Any] | None:
        """For `decode`: a frame or a payload, if it is this venue's."""
        return None

    def for_other_key(self, message: str) -> str:
        """A recorded message or route, less whatever holds only for the key that signed then."""
        return message

    def profit_on_terms(self, end: Settled, fill: Commitment, ours: Commitment) -> int | None:
        """In a replay, had our quote stood for a recorded fill's. None if it was a worse one."""
        raise NotImplementedError

    def read_id(self, message: str) -> str | None:
        """What pairs a read with its reply, where those go over the socket."""
        return None

    def confirmation_of(self, request: HttpRequest | Send) -> str | None:
        """If it cancels every quote, the venue's yes. Nothing is quoted until that comes."""
        return None

    def as_first_released(self, maker: Maker) -> None:
        """Undo what would keep a recording of release 0.1 from replaying as it ran."""
