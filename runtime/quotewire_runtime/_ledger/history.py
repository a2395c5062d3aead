"""Sums over the whole ledger. SQLite does them, as there may be millions of rows."""

from typing import NamedTuple

import msgspec

from quotewire import Commitment, Snapshot
from quotewire._host import DAY_MS
from quotewire_runtime._base.activity import Activity
from quotewire_runtime._ledger.database import Database

MINUTE_MS = 60_000


class Totals(NamedTuple):
    profit_micros: int
    won: int
    lost: int
    estimates: int
    estimated_profit_micros: int
    profit_today_micros: int


class FillRow(NamedTuple):
    fill: Commitment
    outcome: str | None
    profit_micros: int | None
    is_open: bool
    is_estimate: bool
    member: str = ""  # of a fleet


class History:
    """One venue's. Before format 3 no index helps, and a plain scan is the quickest way."""

    def __init__(self, ledger: Database, venue: str) -> None:
        self._ledger, self._venue = ledger, venue
        self._fills = "fills" if ledger.version >= 3 else "fills NOT INDEXED"

    def count_fills(self) -> int:
        [(count,)] = self._ledger.rows("SELECT count(*) FROM fills WHERE venue = ?", self._venue)
        return int(count)

    def totals(self, now_ms: int) -> Totals:
        estimated = f"id IN (SELECT id FROM {self._fills} WHERE venue = ?1 AND estimated)"
        if self._ledger.version >= 2:
            estimated = f"(estimated OR {estimated})"
        [row] = self._ledger.rows(
            f"SELECT sum(profit_micros), sum(outcome = 'won'), sum(outcome = 'lost'), "
            f"sum({estimated}), sum(profit_micros * ({estimated})), "
            f"sum(profit_micros * (at_ms / {DAY_MS} = ?2)) "
            "FROM settlements NOT INDEXED WHERE venue = ?1",
            self._venue,
            now_ms // DAY_MS,
        )
        return Totals(*(value or 0 for value in row))

    def at_risk(self, *, with_lapsed: bool) -> Snapshot:
        """Less than a restart needs, and enough to count against the limits."""
        ledger, venue = self._ledger, self._venue
        return Snapshot(
            quotes=ledger.commitments("quotes", venue, "ORDER BY at_ms"),
            fills=ledger.commitments(self._fills, venue, "AND released IS NULL"),
            lapsed_fills=ledger.lapsed_fills(venue) if with_lapsed else (),
            unexplained_micros=ledger.notes(venue).get("unexplained_micros") or 0,
            portfolio=ledger.portfolio(venue),
        )

    def latest_fills(self, count: int) -> list[FillRow]:
        """Newest first."""
        rows, estimated = [], "0" if self._ledger.version == 1 else "settlements.estimated"
        for fill in self._ledger.commitments(
            "fills NOT INDEXED", self._venue, f"ORDER BY rowid DESC LIMIT {count}"
        ):
            [(outcome, profit, is_open, is_estimate)] = self._ledger.rows(
                f"SELECT outcome, profit_micros, released IS NULL, {estimated} FROM fills "
                "LEFT JOIN settlements USING (venue, id) WHERE venue = ? AND id = ?",
                self._venue,
                fill.id,
            )
            rows.append(
                FillRow(fill, outcome, profit, bool(is_open), is_estimate or fill.estimated)
            )
        return rows

    def profit_steps(self, since_ms: int, steps: int) -> list[tuple[int, int]]:
        """Settlements since then, summed in so many steps of time: when each ended, and its sum."""
        source = "FROM settlements NOT INDEXED WHERE venue = ?1 AND at_ms >= ?2"
        [(first, last)] = self._ledger.rows(
            f"SELECT min(at_ms), max(at_ms) {source}", self._venue, since_ms
        )
        if first is None:
            return []
        query = f"SELECT max(at_ms), sum(profit_micros) {source} GROUP BY at_ms / ?3 ORDER BY 1"
        return self._ledger.rows(query, self._venue, since_ms, (last - first) // steps + 1)

    def minutes(self, since_ms: int) -> list[tuple[int, Activity]]:
        """Each minute in which anything happened, by its start in milliseconds."""
        if self._ledger.version < 3:
            return []
        query = "SELECT minute, activity FROM minutes WHERE venue = ? AND minute >= ? ORDER BY 1"
        decode = msgspec.json.Decoder(Activity).decode
        with self._ledger.explaining("read"):
            rows = self._ledger.rows(query, self._venue, since_ms // MINUTE_MS)
            return [(minute * MINUTE_MS, decode(activity)) for minute, activity in rows]
