import json

from quotewire.testing._longshot.markets import STEP_MS
from quotewire.testing._longshot.venue import LongshotVenue
from quotewire.testing._world.venue import BAD_INPUT, Venue


class FeedVenue(Venue):
    """Serves the price path that a Longshot simulator settles on, in Hyperliquid's frames."""

    socket_path = "/feed"

    def __init__(self, longshot: LongshotVenue, seed: int | None = 0) -> None:
        super().__init__(seed)
        self._markets = longshot.markets

    def open(self, socket: int) -> None:
        self.sockets[socket] = False

    def _on_start(self) -> None:
        self.after((STEP_MS - self.now.wall_ms % STEP_MS) / 1000, self._publish)

    def _publish(self) -> None:
        self._on_start()
        for socket in [socket for socket, subscribed in self.sockets.items() if subscribed]:
            self._send_mids(socket)

    def _send_mids(self, socket: int) -> None:
        prices = self._markets.prices(self.now.wall_ms)
        mids = {asset: f"{price:.9g}" for asset, price in prices.items()} | {"@107": "38.2"}
        self.send(socket, {"channel": "allMids", "data": {"mids": mids}})

    def _on_message(self, socket: int, message: str | bytes) -> None:
        try:
            request = json.loads(message)
            if request["method"] == "ping":
                return self.send(socket, {"channel": "pong"})
            if (request["method"], request["subscription"]) == ("subscribe", {"type": "allMids"}):
                self.sockets[socket] = True
                self.send(socket, {"channel": "subscriptionResponse", "data": request})
                return self._send_mids(socket)
        except BAD_INPUT:
            pass
        return self.send(socket, {"channel": "error", "data": "Invalid request"})
