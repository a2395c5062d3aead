"""An option maker's part in a fleet.

Positions net off within an account, so each account's worst case counts whole for the others.
"""

import math
from collections import deque
from decimal import Decimal
from zlib import crc32

import msgspec

from quotewire._core.clock import DAY_MS
from quotewire._core.commitment import Commitment
from quotewire._core.money import to_micros
from quotewire._risk.outbox import Outbox
from quotewire._risk.sharing import Amounts, Entry, Share, Stake, Want
from quotewire.options._auditor import MAX_OPEN_FILLS, Auditor
from quotewire.options._desk import READ_LAG, Report, Status
from quotewire.options._holdings import Holdings
from quotewire.options._markets import AWAITED
from quotewire.options._reckoner import Reckoner
from quotewire.options._terms import terms_of, trades_of
from quotewire.options._worst_case import Others, WorstCase

NEWS_FOR_MS = 600_000  # an older fill has reached us from the venue


class Sharer(Auditor):
    _outbox: Outbox

    def _on_join(self) -> None:
        self._outbox = Outbox(self._book, self._on_shared)
        self._just_shared: deque[list[Commitment]] = deque([[], []], maxlen=2)
        self._wants: dict[str, Want] = {}
        self._own: WorstCase | None = None
        self._undated: dict[str, Entry] = {}  # until the venue's clock tells which are news
        self._reckoner = Reckoner(self._holdings, self._portfolio)
        self._told_loss: tuple[int, int] | None = None
        self._sweep_asked_at = -math.inf
        self._desk.minds_strangers = False
        self._daily_loss.other_losses = self._other_losses

    def _on_shared(self, key: str) -> None:
        """Other accounts see it only in each member's standing, and those may lag by a round."""
        if fill := self._book.fills.get(key):
            self._just_shared[-1].append(fill)

    def _other_losses(self, now_ms: int) -> int:
        losses = self._share.losses if self._share else ()
        return sum(micros for day, micros in losses if day == now_ms // DAY_MS)

    def _is_ours(self, request_id: str) -> bool:
        share = self._share
        return share is None or crc32(request_id.encode()) % share.parts == share.part

    def _risk_has_changed(self) -> None:
        super()._risk_has_changed()
        self._own = None

    def _own_risk(self) -> WorstCase:
        """Of our resting quotes, and of the fills that others may not know of."""
        if self._own is None:
            nothing = Holdings(None, (), self._contract_named, self._emit)
            parts = (self._limits, nothing, self._risks, self._contract_named)
            self._own = WorstCase(*parts, self._certain_time_ms(), self.venue_time_ms)
        fills = [each.fill for each in self._outbox.waiting.values() if each.released is None]
        fills += (fill for shared in self._just_shared for fill in shared)
        since_ms = self._certain_time_ms() - NEWS_FOR_MS
        recent = {fill.id: fill for fill in fills if fill.at_ms > since_ms}
        self._own.keep_to(self._book.quotes | recent)
        return self._own

    def _beyond_our_share(self, quote: Commitment, replaces: str | None) -> str | None:
        """The limit, for a quote that would fit it if no member held room idle."""
        if (share := self._share) is None:
            return None
        own, caps = self._own_risk(), self._caps()
        if replaces is not None:
            own.remove(replaces)
        before = own.amounts()
        own.add(quote)
        after = own.amounts()
        own.remove(quote.id)
        grown = [name for name in caps if after.get(name, 0) > before.get(name, 0)]
        short = [name for name in grown if after[name] > share.allowed.get(name, 0)]
        worst = self._worst_case()
        if replaces is not None:
            worst.remove(replaces)
        if crowded := worst.breach(quote, Others(share.reserved, share.beside)):
            short += [name for name in grown if name.partition(".")[0] == crowded]
        booked = self._standing_risk() if short else {}
        sizes = [f"net_size:{trade.instrument}" for trade in trades_of(quote)]
        held = max((booked.get(key, 0) + share.reserved.get(key, 0) for key in sizes), default=0)
        for name in short:
            in_use = share.reserved.get(name, 0) - share.idle.get(name, 0)
            most = caps[name] - (held if name.startswith("net_size") else booked[name]) - in_use
            self._wants[name] = Want(after[name], max(most, after[name]))
        return crowded or (short[0].partition(".")[0] if short else None)

    def _caps(self) -> Amounts:
        caps = {}
        for name in (
            "size_total",
            "premium_total",
            "net_size",
            "net_delta",
            "net_vega",
            "shock_loss",
        ):
            if isinstance(limit := getattr(self._limits, name), Decimal):
                caps[name] = to_micros(limit)
            elif limit is not None:
                caps |= {f"{name}.{key}": to_micros(each) for key, each in limit.items()}
        return caps

    def _standing_risk(self) -> Amounts:
        """Positions count against `net_size` by instrument, so that one never blocks another."""
        positions = self._positions_alone(self._limits)
        amounts = {k: it for k, it in positions.amounts().items() if not k.startswith("net_size")}
        return {name: amounts.get(name, 0) for name in self._caps()} | positions.net_sizes()

    def _stake(self) -> Stake:
        caps, used = self._caps(), self._own_risk().amounts()
        standing = self._standing_risk()
        wants, self._wants = self._wants, {}
        knows_loss = self._reckoner.has_caught_up and self._knows_the_day
        now_ms = self.venue_time_ms
        self._reckoner.look(now_ms, sees_all=True)
        if knows_loss and self._is_loss_sure:
            loss = self._holdings.loss_today(now_ms)
            self._told_loss = now_ms // DAY_MS, loss - self._marker.assumed_loss_micros
            self._reckoner.reckon(now_ms)
        return Stake(
            limits=msgspec.to_builtins(self._own_limits),
            caps=caps,
            booked=standing,
            used={name: used.get(name, 0) for name in caps},
            standing=standing,
            wants=wants,
            entries=(entries := self._outbox.next_batch()),
            is_all_told=len(entries) == len(self._outbox.waiting),
            loss=self._told_loss,
            reckoning=self._reckoner.latest,
            forgiven=self._daily_loss.forgiven,
            accounted_until=self._swept_at
            if self._read_from - self._swept_at > READ_LAG
            else -math.inf,
        )

    def _on_share(self, before: Share, share: Share) -> None:
        self._just_shared.append([])
        self._desk.minds_strangers = share.why_not is None and not share.has_company
        if share.limits != before.limits:
            self._use_limits(self._own_limits)
        if share.on_wallet != before.on_wallet:
            self._budget.divide(share.on_wallet)
        if share.why_not is None and (share.lapsed_at or -math.inf) > self._sweep_asked_at:
            self._sweep_asked_at = self.now.monotonic  # its quotes may still be resting
            self._swept_at, self._must_sweep, self._wants_all_cancelled = -math.inf, True, True
        if share.is_whole:
            self._outbox.tell_again(self._book.fills.keys() - {e.fill.id for e in share.entries})
        for entry in share.entries:
            if entry.account == share.account:
                self._hear_fill(entry)
            self._outbox.has_arrived(entry)
        if self._synced and not self._reckoner.is_watching:
            self._review_risk()

    def _check_the_loss(self) -> None:
        if self._share and not self._awaits_the_fleet:
            self._follow_the_day(self._share)
        super()._check_the_loss()

    @property
    def _is_loss_sure(self) -> bool:
        """Not while another member on the account can see what we cannot."""
        if self._share is None or self._share.reckoning is None:
            return super()._is_loss_sure
        reckoner = self._reckoner
        is_behind = not reckoner.is_watching or reckoner.has_just_woken(self.venue_time_ms)
        is_led_blind = reckoner.is_following and self._all_problems()
        return super()._is_loss_sure and not (is_behind or is_led_blind)

    def _hear_fill(self, entry: Entry) -> None:
        fill = entry.fill
        if self._book.is_booked(fill.id):
            return
        if fill.at_ms <= self.venue_time_ms - NEWS_FOR_MS:
            if not self._clock.is_set and len(self._undated) < MAX_OPEN_FILLS:
                self._undated[fill.id] = entry
        elif terms := terms_of(fill, self._contract_named):
            self._note(Report(fill.id, fill.request_id, Status.FILLED, terms, at_ms=fill.at_ms))

    def _note_reported_time(self, venue_ms: object, asked_at: float) -> None:
        super()._note_reported_time(venue_ms, asked_at)
        while self._share and self._clock.is_set and self._undated:
            self._hear_fill(self._undated.pop(next(iter(self._undated))))

    def _follow_the_day(self, share: Share) -> None:
        problems = self._all_problems()
        is_marked = self._marker.is_balanced and AWAITED not in problems.values()
        self._reckoner.look(self.venue_time_ms, sees_all=not problems)
        if not self._synced or self._is_blind:
            self._reckoner.lose_sight()
        elif self._knows_the_day and is_marked:  # or moves that we missed count twice, or never
            self._reckoner.follow(share, self.venue_time_ms)

    def _on_lost(self) -> None:
        if self._share:
            self._reckoner.lose_sight()
        super()._on_lost()

    def _on_lapse(self) -> None:
        self._desk.minds_strangers = False
        self._advance()
