"""The simulation's judge. It reads the wire and the venue's own books, with its own decoders."""

import json
import math
from collections.abc import Callable
from typing import Any

from fuzz import cast, naive
from fuzz.option_judge import true_premium
from fuzz.source import require
from quotewire import Action, Connect, HttpReply, HttpRequest, Now, Send, events
from quotewire.testing import LongshotVenue, OptionVenue, PolymarketVenue, Venue

CLOCK_ERROR_MS = 1400  # v1 tells the time to the second, and the telling takes time
STABLE_AFTER = 30


class Checker:
    """Watches one process of the bot, from its start to its death."""

    def __init__(self, clock: Callable[[], Now], halted: Callable[[], bool], rate: float) -> None:
        self._clock, self._halted, self._rate = clock, halted, rate
        self._logged_in = False
        self._ping_at: float | None = None
        self._rfqs: dict[str, dict[str, Any]] = {}
        self._quoted: set[str] = set()
        self._nonces: set[object] = set()
        self._fills: set[str] = set()
        self._tokens, self._tokens_at = 2 * rate, -math.inf
        self._paused_until = self._lost_at = self._renewed_at = -math.inf
        self._ready_at = math.inf
        self._failures = 0
        self._read_in_part = False
        self.last_priced_at = -math.inf

    def on_message(self, message: str | bytes) -> str | bytes:
        try:
            frame = json.loads(message)
        except (ValueError, RecursionError):
            return message
        now = self._clock().monotonic
        if frame.get("type") in ("auth_result", "auth") or str(frame.get("id")).startswith("login"):
            self._logged_in |= bool(frame.get("success") or frame.get("result"))
        elif frame.get("type") == "ping" and self._logged_in:
            self._ping_at = self._ping_at or now
        elif frame.get("type") == "rate_limit":
            self._paused_until = now + frame["retry_after_ms"] / 1000
        elif frame.get("type") == "rfq" and (rfq := naive.rfq(naive.from_text(frame["data"]))):
            self._rfqs[rfq["request_id"]] = rfq
        return message

    def on_http_reply(self, request: HttpRequest, reply: HttpReply) -> HttpReply:
        lists_open_positions = "positions/active" in request.url or "status=open" in request.url
        self._read_in_part |= lists_open_positions and b'"partial": true' in reply.body
        return reply

    def on_action(self, action: Action) -> None:
        now = self._clock().monotonic
        if isinstance(action, Send):
            self._on_send(json.loads(action.text))
        elif isinstance(action, HttpRequest) and "quote/create" in action.url:
            self._on_quote(action.id)
        elif isinstance(action, Connect):
            least = min(0.25 * 2 ** (self._failures - 1), 15)
            require(
                now - self._lost_at >= least - 1e-6, "reconnected sooner than the budget allows"
            )
            self._logged_in, self._ping_at = False, None
        elif isinstance(action, events.Ready):
            self._ready_at = now
        elif isinstance(action, events.Disconnected):
            stable = now - self._ready_at >= STABLE_AFTER - 0.001
            self._failures = 1 if stable else self._failures + 1
            renewal = action.reason == "renewing the login"
            self._failures -= renewal
            require(not renewal or now - self._renewed_at >= STABLE_AFTER, "logins came too often")
            self._renewed_at = now if renewal else self._renewed_at
            self._lost_at, self._ready_at = -math.inf if renewal else now, math.inf
        elif isinstance(action, events.Filled):
            require(action.fill.id not in self._fills, "a fill was booked twice")
            self._fills.add(action.fill.id)
        elif isinstance(action, events.Skipped) and action.reason is events.SkipReason.LIMIT:
            self.last_priced_at = now
        elif isinstance(action, events.Reconciled):
            require(
                action.problem or not self._read_in_part, "a partial list passed for a whole one"
            )
            self._read_in_part = False
        elif isinstance(action, events.Stopped):
            require(action.error is None, f"the engine gave up: {action.error}")

    def check_pings(self) -> None:
        waited = self._clock().monotonic - (self._ping_at or math.inf)
        require(waited < 1, "a ping was not answered in time")

    def _on_send(self, frame: dict[str, Any]) -> None:
        kind = frame.get("type") or frame.get("method")
        if kind not in (None, "auth", "auth_response", "public/login"):  # Coincall logs in by URL
            require(self._logged_in, f"{kind} was sent before login")
        if kind == "pong":
            self._ping_at = None
        elif kind in ("private/send_quote", "private/replace_quote"):
            self._on_quote(frame["params"]["nonce"])
        elif kind == "RFQ_QUOTE":
            self._on_quote(frame["signed_order"]["signature"][:66])
            require(frame["rfq_id"] not in self._quoted, "an RFQ was quoted twice")
            self._quoted.add(frame["rfq_id"])
        elif kind == "quote":
            data = naive.from_text(frame["data"])
            self._on_quote(data[-65:-33])
            self._check_longshot_quote(naive.quote(data) or {})

    def _on_quote(self, nonce: object) -> None:
        require(not self._halted(), "a quote was sent after a halt")
        require(nonce not in self._nonces, "a nonce or an r was used twice")
        self._nonces.add(nonce)
        self.last_priced_at = self._clock().monotonic

    def _check_longshot_quote(self, quote: dict[str, Any]) -> None:
        now, request_id = self._clock(), quote.get("request_id", "")
        require(request_id in self._rfqs, "a quote for no RFQ")
        require(request_id not in self._quoted, "an RFQ was quoted twice")
        self._quoted.add(request_id)
        rfq = self._rfqs[request_id]
        require(now.wall_ms <= rfq["expires_at_ms"] + CLOCK_ERROR_MS, "an expired RFQ was quoted")
        valid = naive.venue_would_accept(
            quote["odds"], quote["max_fill_micros"], rfq["wager_micros"]
        )
        require(valid, "a quote with invalid terms")
        refilled = self._tokens + (now.monotonic - self._tokens_at) * self._rate
        self._tokens, self._tokens_at = min(refilled, 2 * self._rate) - 1, now.monotonic
        require(self._tokens > -1e-6, "quotes went out faster than the tier allows")
        require(now.monotonic >= self._paused_until - 1e-6, "a rate_limit was ignored")


def true_liability(venue: Venue) -> int:
    if isinstance(venue, OptionVenue):
        return int(true_premium(venue) * 10**6)
    if isinstance(venue, PolymarketVenue):
        return sum(cost for *_, cost in venue.auctions.at_risk(cast.MAKER.address.lower()))
    return (
        venue.exchange.liability_of(cast.MAKER.address) if isinstance(venue, LongshotVenue) else 0
    )


def true_fills(venue: Venue) -> set[str]:
    if isinstance(venue, OptionVenue):
        return {quote.id for quote in venue.trades}
    if isinstance(venue, PolymarketVenue):
        tokens = {trade.tx_hash: f"{trade.token:064x}" for trade in venue.auctions.trades}
        wallet = cast.MAKER.address.lower()[-8:]
        return {f"{tx}:{token[2:34]}{token[62:]}:{wallet}" for tx, token in tokens.items()}
    return set(venue.exchange.positions) if isinstance(venue, LongshotVenue) else set()
