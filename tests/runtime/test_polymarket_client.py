"""The venue's own client against our simulator, with every address on loopback."""

import asyncio
import dataclasses
from decimal import Decimal

import pytest
from polymarket import PRODUCTION, AsyncSecureClient, environments

from fuzz import cast
from quotewire.testing import PolymarketFeed, PolymarketVenue


def on_loopback(origin):
    fields = [it.name for it in dataclasses.fields(PRODUCTION._config) if it.name.endswith("url")]
    urls = {name: f"http://{origin}" for name in fields if "ws" not in name.split("_")}
    urls |= {name: f"ws://{origin}/ws/market" for name in fields if name not in urls}
    config = dataclasses.replace(
        PRODUCTION._config, **urls | {"rfq_quoter_ws_url": f"ws://{origin}/ws/rfq"}
    )
    assert repr(config).count("://") == repr(config).count("://127.0.0.1:")
    return environments._create_environment(name="loopback", config=config)


@pytest.mark.parametrize("direction", ["BUY", "SELL"])
def test_it_logs_in_quotes_confirms_is_filled_and_reads_the_lists(desk, direction):
    venue = PolymarketVenue(rfqs_per_second=0, rivals=0)
    venue.habits.last_look, venue.habits.accept_seconds, venue.habits.window_ms = True, 0.1, 1050
    desk.serve(venue, PolymarketFeed(venue))
    wallet = cast.MAKER.address

    async def trade():
        client = await AsyncSecureClient.create(
            private_key=f"0x{cast.MAKER_KEY}",
            wallet=wallet,
            environment=on_loopback(desk.sim.url.removeprefix("ws://")),
        )
        async with client, client.open_rfq_session() as session:
            desk.sim.do(lambda: venue.request(direction=direction))
            async for event in session:
                if event.type == "quote_request":
                    await event.quote(price="0.25")
                elif event.type == "confirmation_request":
                    await event.confirm()
                elif event.type == "trade":
                    break
            lists = (client.list_combo_positions(), client.list_activity())
            lists += (client.list_combo_markets(),)
            return [(await each.first_page()).items for each in lists]

    [position], [row], markets = asyncio.run(asyncio.wait_for(trade(), 30))
    size, cost = (40, 30) if direction == "BUY" else (10, Decimal("2.5"))
    assert (position.current_size, position.gross_entry_cost_usdc, len(markets) > 9) == (
        size,
        cost,
        True,
    )
    assert row.transaction_hash == venue.auctions.trades[0].tx_hash
