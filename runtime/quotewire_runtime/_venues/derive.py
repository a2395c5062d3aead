"""Derive."""

import json
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from quotewire import HttpRequest, Send, UsageError, derive, events, testing
from quotewire._host import parse_decimal, plain
from quotewire.derive._host import DEFAULT_BUDGET, DEFAULT_MAX_FEE, address_word, topic_named
from quotewire.options import OptionLeg, Side
from quotewire_runtime._base.text import jsonable
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.reader import setting
from quotewire_runtime._config.section import required
from quotewire_runtime._venues.flags import flag, parsed
from quotewire_runtime._venues.options import LIMITS_TEMPLATE, OptionVenue
from quotewire_runtime._venues.options.settings import OptionSection, underlying
from quotewire_runtime._venues.options.simulation import OptionSimulation, as_in_life
from quotewire_runtime._venues.simulated import Table
from quotewire_runtime._venues.taker import NOT_SENT, Errand, Result, Taker
from quotewire_runtime._venues.venue import Part, Setup

TEMPLATE = """\
# Paths are relative to this file. The secret goes in the environment: DERIVE_SESSION_KEY.
ledger = "quotewire.db"

[derive]
url = "ws://127.0.0.1:3001/v3/ws"  # `quotewire sim`; a real venue needs wss://
environment = "testnet"            # or "mainnet"
wallet = "0x1111111111111111111111111111111111111111"  # the owner, not the session key
subaccount_id = 1001
strategy = "strategy.py:price"     # or "model", the built-in one
quote_lifetime = 30                # seconds, then the strategy is asked again

[derive.limits]
"""
KEY = "DERIVE_SESSION_KEY"
LEG_EXAMPLE = "ETH-20270326-3000-C:buy:2"
# An id names the method, and counts the calls of it.
_ID_OF_A_READ = re.compile(r'"id"\s*:\s*"((?:get|poll|set)_\w+-\d+)"')


def _address(value: object) -> str:
    address_word(address := "0x" + read.text(value).removeprefix("0x").removeprefix("0X"))
    return address


@dataclass(frozen=True)
class _Protection:
    interval_seconds: int | None = setting(read.whole(1, 10**8))
    frozen_seconds: int | None = setting(read.whole(0, 10**8))
    amount_limit: Decimal = setting(read.usd, Decimal(0))
    delta_limit: Decimal = setting(read.usd, Decimal(0))


def _protection(table: object) -> derive.Protection:
    if not isinstance(table, dict):
        raise UsageError("expected true, false, or a table for each currency: [derive.mmp.BTC]")
    given = vars(read.read_table(_Protection, table))
    if missing := [key for key, value in given.items() if value is None]:
        raise UsageError(f"each currency needs {missing[0]}")
    return derive.Protection(**given)


def _mmp(value: object) -> bool | dict[str, derive.Protection]:
    if isinstance(value, dict):
        return read.table_of(underlying, _protection)(value)
    return read.flag(value)


@dataclass(frozen=True)
class Settings(OptionSection):
    environment: str | None = setting(read.one_of("testnet", "mainnet"))
    wallet: str | None = setting(_address)
    subaccount_id: int | None = setting(read.whole(0, 2**63 - 1))
    subscribe: tuple[str, ...] | None = setting(read.topics(topic_named))
    signer: str = setting(read.signer, "presigned")
    max_fee: Decimal | None = setting(read.usd)
    mmp: bool | dict[str, derive.Protection] = setting(_mmp, False)
    requests_per_window: int = setting(read.whole(10, 10**6), DEFAULT_BUDGET)

    def account(self, *, signs: bool = True) -> derive.Account:
        environment = self.environment or (None if signs else "testnet")  # only actions use it
        return derive.Account(
            required(self.wallet, "derive.wallet", '"0x..." (the account\'s owner)'),
            required(self.subaccount_id, "derive.subaccount_id", "2002"),
            required(environment, "derive.environment", '"testnet" or "mainnet"'),
        )


@dataclass(frozen=True)
class TakeFlags:
    direction: Side | None = flag(None, "Buy (default) or sell the package.")
    limit: str | None = flag(None, "The package's worst price, in USD.")
    max_fee: str | None = flag(None, "USD. Default: the config's, or 10.")


class DeriveTaker(Taker[Settings]):
    flags, leg_example = TakeFlags, LEG_EXAMPLE

    def take(
        self,
        section: Settings,
        errand: Errand,
        legs: list[str],
        flags: TakeFlags,
        timeout: float,
        live: bool,
    ) -> Result:
        fee = DEFAULT_MAX_FEE if section.max_fee is None else section.max_fee
        fee = parsed("--max-fee", flags.max_fee, read.decimal) if flags.max_fee else fee
        price, side = (
            parsed("--limit", flags.limit, read.signed_decimal),
            flags.direction or Side.BUY,
        )
        order = derive.Order(tuple(map(_parse_leg, legs)), side, price, fee)
        package = (f"{leg.side} {plain(leg.quantity)} {leg.instrument}" for leg in order.legs)
        bound = "at most" if side is Side.BUY else "at least"
        errand.say(f"{side} [{', '.join(package)}] for {bound} {price} USD, fee up to {fee}")
        if not live:
            return Result(events.TakerDone("take", jsonable(order) | {"status": NOT_SENT}))
        taker = _new_taker(section, errand.keys)
        return Result(errand.run(Part(taker), taker.take, order, patience=timeout), ("filled",))

    def cancel(self, section: Settings, errand: Errand, request_id: str) -> Result:
        taker = _new_taker(section, errand.keys)
        return Result(errand.run(Part(taker), taker.cancel_rfq, request_id))


def _new_taker(section: Settings, keys: Keys) -> derive.Taker:
    return derive.Taker(section.required_url("derive"), keys.signer(KEY), section.account())


def _parse_leg(text: str) -> OptionLeg:
    match [part.strip() for part in text.split(":")]:
        case [name, side, amount] if name and side.lower() in tuple(Side):
            return OptionLeg(name.upper(), Side(side.lower()), parse_decimal(amount))
    raise UsageError(f"leg {text!r}: write INSTRUMENT:buy:AMOUNT, like {LEG_EXAMPLE}")


class Simulation(OptionSimulation):
    name = "derive"

    def serve(self, seed: int, rate: float, flags: Any, keys: Keys) -> dict[str, testing.Venue]:
        return {self.name: as_in_life(testing.DeriveVenue(seed=seed, rfqs_per_second=rate))}

    def point_at(self, origin: str, settings: Table) -> Table:
        account = {"environment": "testnet", "wallet": "0x" + "11" * 20, "subaccount_id": 1001}
        return settings | account | {"url": origin + testing.DeriveVenue.socket_path}

    def unhurried(self, seed: int | None, rate: float) -> tuple[testing.OptionVenue, Table]:
        venue = testing.DeriveVenue(seed=seed, rfqs_per_second=rate, requests_per_window=500)
        return venue, {"requests_per_window": venue.requests_per_window}


class Derive(OptionVenue[Settings]):
    name, section, maker = "derive", Settings, derive.Maker
    config_template = TEMPLATE + LIMITS_TEMPLATE
    taker = DeriveTaker()
    simulation = Simulation()
    simulator_secrets = ((KEY, None),)

    def account(self, section: Settings, keys: Keys) -> derive.Account:
        return section.account()

    def account_name(self, account: object) -> str:
        if not isinstance(account, derive.Account):
            raise UsageError("on Derive, the account is the maker's Account")
        return f"{account.wallet.lower()} subaccount {account.subaccount_id}"

    def wallet_name(self, account: object) -> str:
        return self.account_name(account).partition(" ")[0]

    def parts(self, section: Settings, setup: Setup) -> dict[str, Part]:
        maker = derive.Maker(
            **self.arguments(section, setup),
            account=section.account(signs=setup.quoting),
            signer=setup.keys.signer(KEY, section.signer if setup.live else "deterministic"),
            subscribe=section.subscribe,
            max_fee=section.max_fee,
            mmp=section.mmp,
            requests_per_window=section.requests_per_window,
        )
        return {self.name: Part(maker)}

    def explain(self, data: str | dict[str, Any]) -> dict[str, Any] | None:
        if isinstance(data, str) or not ("method" in data or "id" in data):
            return None
        return {"kind": f"Derive {data.get('method', 'reply')}", "frame": data}

    def confirmation_of(self, request: HttpRequest | Send) -> str | None:
        if isinstance(request, Send) and '"private/cancel_batch_quotes"' in request.text:
            return json.dumps(
                {"id": json.loads(request.text)["id"], "result": {"cancelled_ids": []}}
            )
        return None

    def read_id(self, message: str) -> str | None:
        return found[1] if (found := _ID_OF_A_READ.search(message)) else None
