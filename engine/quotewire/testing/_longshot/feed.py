import json
from functools import partial

from quotewire.testing._longshot.path import ASSETS, STEP_MS, TICKS
from quotewire.testing._longshot.venue import LongshotVenue
from quotewire.testing._world.venue import BAD_INPUT, Venue

MIDS = "allMids"
_TOPICS = [({"type": MIDS}, MIDS), *(({"type": "bbo", "coin": name}, name) for name in ASSETS)]
_GAP_KEEPS, _GAP_STEP = 0.99, 0.04  # of the gap's wander, as a share of the gap, each second


class FeedVenue(Venue):
    """Serves prices that follow a Longshot simulator's, in Hyperliquid's frames.

    That simulator's `habits` say how far they differ from the prices it settles on, and how late.
    """

    socket_path = "/feed"

    def __init__(self, longshot: LongshotVenue, seed: int | None = 0) -> None:
        super().__init__(seed)
        self._markets, self._habits = longshot.markets, longshot.habits
        self._wander = dict.fromkeys(ASSETS, 0.0)
        self._shown: dict[str, float] = {}
        self._muted: set[int] = set()

    def open(self, socket: int) -> None:
        self.sockets[socket] = set()

    def forget_subscriptions(self, *, for_good: bool = False) -> None:
        """Open sockets still answer, but get no prices until they subscribe, or else reconnect."""
        for topics in self.sockets.values():
            topics.clear()
        self._muted = set(self.sockets) if for_good else set()

    def _on_start(self) -> None:
        self._shown = self._prices()
        self._await_the_next_step()

    def _await_the_next_step(self) -> None:
        self.after((STEP_MS - self.now.wall_ms % STEP_MS) / 1000, self._step)

    def _step(self) -> None:
        self._await_the_next_step()
        publish = partial(self._publish, self._prices(), self.now.wall_ms)
        return self.after(self._habits.feed_lag, publish) if self._habits.feed_lag else publish()

    def _prices(self) -> dict[str, float]:
        prices = self._markets.prices(self.now.wall_ms)
        if not (gap := self._habits.feed_gap_bps / 10_000):
            return prices
        for asset, wander in self._wander.items():
            self._wander[asset] = wander * _GAP_KEEPS + self.rng.gauss(0, _GAP_STEP)
        return {name: each * (1 + gap * (1 + self._wander[name])) for name, each in prices.items()}

    def _publish(self, prices: dict[str, float], at_ms: int) -> None:
        before, self._shown = self._shown, prices
        for socket, topics in list(self.sockets.items()):
            for asset, price in prices.items():
                if asset in topics and price != before.get(asset):
                    self._send_book(socket, asset, at_ms)
            if MIDS in topics and at_ms // STEP_MS % self._habits.mids_every == 0:
                self._send_mids(socket)

    def _send_book(self, socket: int, asset: str, at_ms: int) -> None:
        sides = (self._shown[asset] + way * TICKS[asset] for way in (-1, 1))
        levels = [{"px": f"{price:.10g}", "sz": "2.5", "n": 3} for price in sides]
        self.send(socket, {"channel": "bbo", "data": {"coin": asset, "time": at_ms, "bbo": levels}})

    def _send_mids(self, socket: int) -> None:
        mids = {asset: f"{price:.10g}" for asset, price in self._shown.items()} | {"@107": "38.2"}
        self.send(socket, {"channel": MIDS, "data": {"mids": mids}})

    def _on_message(self, socket: int, message: str | bytes) -> None:
        try:
            request = json.loads(message)
            if request["method"] == "ping":
                return self.send(socket, {"channel": "pong"})
            wants = {"subscribe": True, "unsubscribe": False}[request["method"]]
            (topic,) = (name for shape, name in _TOPICS if shape == request["subscription"])
        except BAD_INPUT:
            return self.send(socket, {"channel": "error", "data": "Invalid request"})
        topics = self.sockets[socket]
        if wants == (topic in topics):
            complaint = f"Already {request['method']}d: {json.dumps(request['subscription'])}"
            return self.send(socket, {"channel": "error", "data": complaint})
        self.send(socket, {"channel": "subscriptionResponse", "data": request})
        if socket not in self._muted:
            topics ^= {topic}
        return self._send_mids(socket) if topic == MIDS and MIDS in topics else None
