"""What a member writes to the fleet's store in each round, and what it reads back."""

from typing import Any

from msgspec import Struct

from quotewire._risk.sharing import Amounts, Entry, Reckoning, Want


class Plea(Struct, frozen=True, array_like=True):
    want: Want
    ticket: int  # the lowest is served first


class Post(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A seat's figures at one venue."""

    account: str
    wallet: str  # whose rate it uses
    limits: dict[str, Any]
    claim: Amounts = {}  # empty if it can have nothing at risk beyond the book
    used: Amounts = {}
    standing: Amounts = {}
    pleas: dict[str, Plea] = {}
    loss: tuple[int, int] | None = None
    reckoning: Reckoning | None = None
    horizon: float = 0.0
    splits: bool = False
    is_offline: bool = False  # from the venue
    forgiven: tuple[int, int] | None = None

    @property
    def watching_since(self) -> int | None:
        return self.reckoning.since_ms if self.reckoning else None

    def standing_under(self, caps: Amounts) -> Amounts:
        """Positions that were never measured against a limit may take up all of it."""
        holds_positions = self.standing.get("size_total", 0) > 0
        unmeasured = self.standing.get("total", 0)
        parts = {name: each for name, each in self.standing.items() if ":" in name}
        return parts | {
            name: self.standing.get(name, cap if holds_positions else unmeasured)
            for name, cap in caps.items()
        }


class Seat(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One process, and any that restarts on its ledger."""

    id: str
    name: str
    beat: int = 0  # counts its reports
    posts: dict[str, Post] = {}
    is_quoting: bool = False
    has_left: bool = False
    cleared: list[str] = []  # venues where others have accounted for all that it signed


class Holder(Struct, frozen=True, array_like=True):
    """The seat that quotes under a name."""

    seat: str
    beat: int


class Halt(Struct, frozen=True, array_like=True):
    version: int = 0  # counts halts and resumes
    reason: str | None = None


class Clearance(Struct, frozen=True):
    seat: str
    beat: int  # it has no effect if the seat has reported since
    venue: str


class Report(Struct, frozen=True, kw_only=True):
    """Written whole or not at all."""

    seat: Seat
    entries: dict[str, list[Entry]]
    replaces: Holder | None = None  # take the name, unless this holder has reported since
    yields: bool = False  # give up the name, or do not take it
    clearances: list[Clearance] = []
    halt: str | None = None  # halt the fleet, unless it is halted
    obeys: int = 0  # the version of the halt that is in force here


class View(Struct, frozen=True, kw_only=True):
    """Read at one instant, after the report was stored."""

    seats: list[Seat]
    holder: Holder | None
    halt: Halt
    entries: dict[str, list[Entry]]
    is_whole: bool
    profit_by_day: dict[str, dict[int, int]] | None
