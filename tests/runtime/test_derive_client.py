"""Derive's own client, derive-py, against our simulator. Every address is on loopback."""

import asyncio
import inspect
import json
import re
import socket
from decimal import Decimal as D
from typing import get_type_hints

import msgspec
import pytest
from derive_py import WebSocketClient
from derive_py._clients.utils import (
    SubscriptionResult,
    UnsubscribeResult,
    decode_envelope,
    decode_result,
)
from derive_py._clients.websockets import api
from derive_py.config import CONFIGS
from derive_py.data_types import Chain, ClientConfig
from derive_py.data_types.generated_models import Direction, LegUnpricedParams
from derive_py.exceptions import DeriveJSONRPCError

from fuzz import cast
from fuzz.option_judge import account_of
from quotewire import derive
from quotewire.options import OptionLeg, Side
from tests.engine.options.floor import Floor

CHANNELS = {
    r"ticker_slim\..*": api.TickerSlimPayload,
    r".*\.best\.quotes": list[api.BestQuoteChannelResult],
    r".*\.quotes": list[api.QuotePublishResult],
    r".*\.rfqs": list[api.PublicRfq],
}


@pytest.fixture
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *args, **options):
        assert host == "127.0.0.1", f"it tried to reach {host}"
        return resolve(host, *args, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


async def buy_a_call_spread(origin):
    settings = {"wallet": cast.DERIVE_TAKER.wallet, "subaccount_id": 2002}
    key, endpoints = f"0x{cast.TAKER_KEY}", (f"http://{origin}",)
    client = WebSocketClient(
        ClientConfig(chain=Chain.SEPOLIA, session_key=key, rpc_endpoints=endpoints, **settings)
    )
    await client.connect()
    try:
        listed = await client.markets.get_all_instruments(instrument_type="option", expired=False)
        names = (each.instrument_name for each in listed.instruments)
        bought, sold, _ = sorted(name for name in names if re.fullmatch("BTC.*C", name))
        legs = [
            LegUnpricedParams(instrument_name=name, amount=D(1), direction=direction)
            for name, direction in ((bought, Direction.buy), (sold, Direction.sell))
        ]
        rfq = await client.rfq.send_rfq(legs=legs)
        async with asyncio.timeout(30):
            while True:
                await asyncio.sleep(0.3)
                quotes = (await client.rfq.poll_quotes(rfq_id=rfq.rfq_id, status="open")).quotes
                for quote in quotes:
                    if (quote.direction, quote.subaccount_id) == (Direction.sell, 1001):
                        try:
                            await client.rfq.accept_quote(quote=quote)
                        except DeriveJSONRPCError:  # it was repriced meanwhile
                            continue
                        return {
                            p.instrument_name: D(p.amount) for p in await client.positions.list()
                        }
    finally:
        await client.disconnect()


def test_it_executes_our_bots_quote(desk, monkeypatch, loopback_only):
    desk.start("sim", "--venue", "derive", "--port", "0", "--rate", "0")
    desk.sees("ws://", "out")
    origin = re.search(r"ws://([\d.:]+)/", desk.text("out"))[1]
    addresses = {"base_url": f"http://{origin}/v3", "ws_address": f"ws://{origin}/v3/ws"}
    for chain, config in list(CONFIGS.items()):
        monkeypatch.setitem(CONFIGS, chain, config.model_copy(update=addresses))
    desk.configure("derive", url=f"ws://{origin}")
    config = re.sub(r'strategy = ".*"', 'strategy = "model"', desk.text("bot.toml"))
    (desk.path / "bot.toml").write_text(config)
    bot = desk.bot()
    theirs = asyncio.run(buy_a_call_spread(origin))
    desk.sees("derive filled")
    desk.stop(bot)
    ours = desk.status("derive")["positions"]
    assert sorted(theirs.values()) == [-1, 1]
    assert {each["instrument"]: -D(each["quantity"]) for each in ours} == theirs


def reply_models():
    models = {"subscribe": SubscriptionResult, "unsubscribe": UnsubscribeResult}
    for owner in (api.PublicRPC, api.PrivateRPC):
        for _, call in inspect.getmembers(owner, inspect.iscoroutinefunction):
            method = re.search(r'method = "(.*)"', inspect.getsource(call))[1]
            models[method] = get_type_hints(call)["return"]
    return models


def test_its_models_accept_everything_that_the_simulator_sends():
    brake = derive.Protection(interval_seconds=9, frozen_seconds=5, amount_limit=D(2))
    models, methods, accepted = reply_models(), {}, set()

    def listen(floor):
        receive, send = floor.venue._on_message, floor.venue.send

        def on_request(socket, text):
            methods[socket, json.loads(text)["id"]] = json.loads(text)["method"]
            receive(socket, text)

        def on_frame(socket, frame):
            text = frame if isinstance(frame, str) else json.dumps(frame)
            envelope, frame = decode_envelope(text.encode()), json.loads(text)
            if "params" in frame:
                kind = next(k for k in CHANNELS if re.fullmatch(k, frame["params"]["channel"]))
                msgspec.json.decode(json.dumps(frame["params"]["data"]), type=CHANNELS[kind])
            elif "error" in frame:
                with pytest.raises(DeriveJSONRPCError):
                    decode_result(envelope, object)
                kind = "error"
            else:
                kind = methods[socket, frame["id"]]
                decode_result(envelope, models[kind])
            accepted.add(kind)
            send(socket, text)

        floor.run(8 * 3600 - 90)
        floor.venue._on_message, floor.venue.send = on_request, on_frame
        expiring = floor.venue.list_option("BTC", 0, 99_000, "C")
        account_of(floor.venue).trade(expiring, D(1), D(1000), floor.world.now.wall_ms)

    floor = Floor("derive", {"BTC-PERP": 1}, listen, mmp={"BTC": brake, "ETH": brake})
    taker = floor.world.add(derive.Taker("ws://sim/v3/ws", cast.TAKER, cast.DERIVE_TAKER))
    legs = (OptionLeg(floor.named("ETH-3000-C"), Side.BUY, D(1)),)
    taker.call(taker.engine.take, derive.Order(legs, Side.BUY, D(10**6), D(50)))
    floor.run(10)
    floor.venue.fail_next["private/send_quote"] = 11107
    floor.venue.market.pace, floor.venue.rfqs_per_second = 5, 0.3
    floor.venue.habits.hedged, floor.venue.habits.lingering = 0.3, 0.3
    floor.run(240)
    floor.client.call(floor.maker.halt, "drill")
    floor.run(1)
    assert accepted >= {*CHANNELS, "error", "private/replace_quote", "private/execute_quote"}
    assert (len(accepted) > 20, "private/get_option_settlement_history" in accepted) == (True, True)
