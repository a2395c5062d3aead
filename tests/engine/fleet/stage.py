"""Members of a fleet at one simulator, where nothing happens but what the test does."""

from decimal import Decimal as D

from msgspec import structs

from fuzz import cast
from fuzz.board import Board
from fuzz.fleet_process import Process
from quotewire.longshot import Limits
from quotewire.testing import World
from tests.support import EPOCH_MS, USDC

CALL, PUT = "BTC-20270119-100000-C", "BTC-20270119-100000-P"


class Scene:
    def __init__(self, path, cleanup, kind, at):
        self.venue = cast.new_venue(kind, rfqs_per_second=0, **{"rivals": 0} if "-" in kind else {})
        self.world, self.board, self.processes = (
            World(self.venue, wall_ms=EPOCH_MS + 1000 * at),
            Board(),
            [],
        )
        self._path, self._cleanup, self._name = path, cleanup, kind.partition("-")[0]

    def add(self, name, *, owner="wallet", wait=2, **settings):
        if self._name == "longshot":
            limits = {
                key: settings.pop(key) * USDC for key in [*settings] if hasattr(Limits(), key)
            }
            settings["limits"] = Limits(**{"total": 100 * USDC} | limits)
        ledger, venue = self._path / f"{len(self.processes)}.db", (self._name, self.venue)
        process = Process(
            self.world, self.board, venue, name=name, ledger=ledger, owner=owner, **settings
        )
        self._cleanup.callback(lambda: process.is_alive and process.books.close())
        self.processes.append(process)
        self.world.run(wait)
        return process

    def bet(self, dollars, *, asset="BTC", wait=1, minutes_ahead=30, way="up"):
        at_ms = self.world.now.wall_ms + round(60_000 * minutes_ahead)
        legs = [(self.venue.markets.window(asset, 60, at_ms), way)]
        auction = self.venue.exchange.open_auction("0x" + "cc" * 20, dollars * USDC, 10_001, legs)
        self.world.run(wait)
        return auction

    @property
    def at_risk(self):
        wallets = (cast.MAKER.address, cast.TAKER.address)
        return sum(map(self.venue.exchange.liability_of, wallets)) / USDC


def on_subaccount(scene, number, holds=0, **limits):
    venue = scene.venue
    venue.market.pace, venue.requests_per_window = 0, 1000
    account = structs.replace(cast.DERIVE_MAKER, subaccount_id=number)
    if holds:
        venue.accounts[account.wallet.lower(), number].trade(CALL, D(holds), venue.mark_of(CALL), 0)
    settings = {"limits": structs.replace(cast.ROOMY, **limits), "requests_per_window": 1000}
    return scene.add(str(number), owner=f"wallet {number}", account=account, wait=6, **settings)


def sides_quoted(scene, instrument):
    rfq = scene.venue.open_rfq([(instrument, "buy", D(1))])
    scene.world.run(5)
    return sorted(quote.side for quote in scene.venue.open_quotes() if quote.rfq is rfq)


def lose_the_venue(process):
    process.client.on_message = lambda message: "{}"
    process.client.cut()
