"""The fleet's store, in memory. tests/runtime/fleet holds it to what PostgreSQL does."""

from collections import Counter

from msgspec.structs import replace

from quotewire._fleet.records import Halt, Holder, Report, Seat, View
from quotewire._host import DAY_MS, Entry


class Board:
    def __init__(self) -> None:
        self.seats: dict[str, Seat] = {}
        self.names: dict[str, Holder] = {}
        self.halt = Halt()
        self.fills: dict[tuple[str, str], Entry] = {}
        self._changes: list[tuple[str, str]] = []
        self._tokens: dict[str, object] = {}

    def take_seat(self, seat: str, name: str) -> object:
        self.seats.setdefault(seat, Seat(id=seat, name=name))
        token = self._tokens[seat] = object()
        return token

    def set_halt(self, reason: str | None) -> None:
        self.halt = Halt(self.halt.version + 1, reason)

    def report(self, token: object, report: Report) -> bool:
        if self._tokens.get(report.seat.id) is not token:
            return False
        seat = replace(report.seat, beat=self.seats[report.seat.id].beat + 1)
        self.seats[seat.id], holder = seat, self.names.get(seat.name)
        if seat.has_left or report.yields:
            self.names = {name: it for name, it in self.names.items() if it.seat != seat.id}
        elif holder is None or holder.seat == seat.id or holder == report.replaces:
            self.names[seat.name] = Holder(seat.id, seat.beat)
        for venue, entries in report.entries.items():
            for entry in entries:
                self.book(venue, replace(entry, account=seat.posts[venue].account))
        for each in report.clearances:
            other = self.seats[each.seat]
            if other.beat == each.beat and each.venue not in other.cleared:
                self.seats[other.id] = replace(other, cleared=[*other.cleared, each.venue])
        if report.halt is not None and self.halt.reason is None:
            self.set_halt(report.halt)
        return True

    def book(self, venue: str, new: Entry) -> None:
        key = venue, new.fill.id
        held = self.fills.get(key, new)
        if new.weight > held.weight:
            held = replace(held, fill=new.fill, rank=new.rank)
        if held.released in (None, "ended", "closed", "failed", "superseded") or (
            new.settled and not held.settled
        ):
            held = replace(held, released=new.released, settled=held.settled or new.settled)
        self.fills[key] = held
        self._changes.append(key)

    def view(self, name: str, since: int | None) -> tuple[int, View]:
        is_whole = since is None
        keys = [k for k, it in self.fills.items() if it.released is None] if is_whole else []
        entries: dict[str, list[Entry]] = {}
        for key in keys if is_whole else dict.fromkeys(self._changes[since:]):
            entries.setdefault(key[0], []).append(self.fills[key])
        has_settled = any(entry.settled for each in entries.values() for entry in each)
        return len(self._changes), View(
            seats=list(self.seats.values()),
            holder=self.names.get(name),
            halt=self.halt,
            entries=entries,
            is_whole=is_whole,
            profit_by_day=self._profit() if is_whole or has_settled else None,
        )

    def _profit(self) -> dict[str, dict[int, int]]:
        profit: dict[str, Counter[int]] = {}
        for (venue, _), entry in self.fills.items():
            if end := entry.settled:
                profit.setdefault(venue, Counter())[end.at_ms // DAY_MS] += end.profit_micros
        return {venue: dict(days) for venue, days in profit.items()}
