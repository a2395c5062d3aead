"""The order-book feed, for the markets of a `PolymarketVenue`."""

import json
from typing import Any

from quotewire.testing._polymarket.markets import Market
from quotewire.testing._polymarket.venue import PolymarketVenue
from quotewire.testing._world.venue import BAD_INPUT, Venue

LEVELS = 3

Levels = dict[tuple[str, int], int]  # shares, by side and cents


class PolymarketFeed(Venue):
    socket_path = "/ws/market"

    def __init__(self, venue: PolymarketVenue, seed: int | None = 0) -> None:
        super().__init__(seed)
        self._markets = venue.markets

    def open(self, socket: int) -> None:
        self.sockets[socket] = {}  # the levels that it was last sent, by book

    def _on_start(self) -> None:
        self.after(1, self._send_changes)

    def _books(self) -> dict[str, tuple[Market, int]]:
        markets = self._markets.open
        return {str(it.book_ids[outcome]): (it, outcome) for it in markets for outcome in (0, 1)}

    def _on_message(self, socket: int, message: str | bytes) -> None:
        if message == "PING":
            return self.send(socket, "PONG")
        try:
            frame, sent, books = json.loads(message), self.sockets[socket], self._books()
            ids = [key for key in frame["assets_ids"] if key in books]
        except BAD_INPUT:
            return self.send(socket, "INVALID OPERATION")
        if frame.get("operation") == "unsubscribe":
            for key in ids:
                sent.pop(key, None)
            return None
        new = {key: _levels(*books[key]) for key in ids if key not in sent}
        sent.update(new)
        snapshots = [self._snapshot(key, books[key][0], levels) for key, levels in new.items()]
        return self.send(socket, snapshots) if snapshots else None

    def _snapshot(self, key: str, market: Market, levels: Levels) -> dict[str, Any]:
        frame = self._event("book", market) | {"asset_id": key, "hash": "00"}
        for side, name in (("BUY", "bids"), ("SELL", "asks")):
            rows = [_level(cents, it) for (s, cents), it in levels.items() if s == side]
            frame[name] = self.rng.sample(rows, len(rows))
        return frame

    def _send_changes(self) -> None:
        self.after(1, self._send_changes)
        books = self._books() if self.sockets else {}
        for socket, sent in list(self.sockets.items()):
            for key, before in list(sent.items()):
                if key not in books:
                    del sent[key]
                    self.send(socket, {"event_type": "market_resolved", "assets_ids": [key]})
                elif (levels := _levels(*books[key])) != before:
                    sent[key] = levels
                    self._send_change(socket, key, books[key], dict.fromkeys(before, 0) | levels)

    def _send_change(self, socket: int, key: str, book: tuple[Market, int], levels: Levels) -> None:
        bid, ask = book[0].best_cents(book[1])
        best = {"asset_id": key, "best_bid": str(bid / 100), "best_ask": str(ask / 100)}
        changes = [best | _level(cents, it) | {"side": s} for (s, cents), it in levels.items()]
        self.send_unreliably(
            socket, self._event("price_change", book[0]) | {"price_changes": changes}
        )

    def _event(self, kind: str, market: Market) -> dict[str, Any]:
        stamp = str(self.now.wall_ms)
        return {"event_type": kind, "market": f"0x{market.yes_id:064x}", "timestamp": stamp}


def _levels(market: Market, outcome: int) -> Levels:
    bid, ask = market.best_cents(outcome)
    levels = {("BUY", bid - step): market.depth * (1 + step) for step in range(LEVELS)}
    levels |= {("SELL", ask + step): market.depth * (1 + step) for step in range(LEVELS)}
    return {key: shares for key, shares in levels.items() if 0 < key[1] < 100}


def _level(cents: int, shares: int) -> dict[str, str]:
    return {"price": str(cents / 100), "size": str(shares)}
