"""A bad day for a fleet: members are killed, frozen and cut off, and the database goes away."""

import dataclasses
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from random import Random
from typing import Any

from msgspec import structs

from fuzz import cast
from fuzz.board import Board
from fuzz.combo_day import FINER, catalogued, true_sums
from fuzz.day import SKEWS_MS
from fuzz.fleet_process import Process
from fuzz.option_day import TIGHT, TIGHT_GREEKS
from fuzz.option_judge import OptionJudge
from fuzz.source import require
from quotewire import longshot, polymarket
from quotewire._host import LEASE
from quotewire.options import MarketData
from quotewire.testing import Faults, World

KINDS = ("longshot-v1", "longshot-v2", "longshot-v2", "coincall", "derive", "polymarket")
TO_THE_END_EVERY = 5  # seeds
OPTIONS = ("coincall", "derive")
STORM_SECONDS = 40
USDC = 10**6


class FleetDay:
    def __init__(self, seed: int, directory: Path, kind: str | None = None) -> None:
        self.rng = rng = Random(seed)
        kind = kind or KINDS[seed % len(KINDS)]
        self._name, self._sees_it_through = kind.partition("-")[0], seed % TO_THE_END_EVERY == 0
        self.venue: Any = cast.new_venue(kind, seed=seed, rfqs_per_second=0)
        self.venue.habits.draw(rng)
        self.world, self.board = World(self.venue, seed=seed), Board()
        self.quotes: Counter[str] = Counter()
        self.closest = 0.0  # the largest share of a limit that was truly at risk
        self._halted_at: float | None = None
        own = {"longshot": self._parlay_accounts, "polymarket": self._combo_accounts}
        accounts = own.get(self._name, self._option_accounts)()
        names, split = rng.choice(("ab", "aab", "abc", "aa")), rng.random() < 0.5
        by_name = {name: rng.choice(accounts) for name in sorted(set(names))}
        self.processes = [
            Process(
                *(self.world, self.board, (self._name, self.venue)),
                name=name,
                ledger=directory / f"{name}{number}.db",
                owner=by_name[name][0],
                split=split,
                on_quote=self._on_quote,
                **by_name[name][1],
            )
            for number, name in enumerate(names)
        ]
        for process in self.processes:
            process.every = rng.choice((0.25, 0.5))

    def _parlay_accounts(self) -> list[tuple[str, dict[str, Any]]]:
        rng, finer = self.rng, ("per_market", "per_asset", "per_taker")
        self._limits: Any = longshot.Limits(
            total=rng.choice((150, 600)) * USDC,
            **{name: rng.choice((None, 100 * USDC)) for name in finer},
        )
        self.venue.exchange._rivals, self._check_limits = rng.choice((0, 2)), self._check_parlays
        signers = (cast.MAKER, cast.TAKER)[: rng.choice((1, 1, 2))]
        self._wallets = [signer.address.lower() for signer in signers]
        return [(each.address, {"signer": each, "limits": self._limits}) for each in signers]

    def _combo_accounts(self) -> list[tuple[str, dict[str, Any]]]:
        rng, self.venue.habits.sockets_per_wallet = self.rng, 100
        self._limits = polymarket.Limits(
            total=rng.choice((150, 600)) * USDC,
            **{name: rng.choice((None, 100 * USDC)) for name in FINER},
        )
        signers = (cast.MAKER, cast.TAKER)[: rng.choice((1, 1, 2))]
        self._wallets = [signer.address.lower() for signer in signers]
        self._check_limits = lambda: self._check_sums(true_sums(self.venue, self._wallets))
        shared = {"limits": self._limits, "legs": catalogued(self.world)}
        return [(it.address, shared | {"account": polymarket.Account(it)}) for it in signers]

    def _option_accounts(self) -> list[tuple[str, dict[str, Any]]]:
        choices = TIGHT | TIGHT_GREEKS | {"net_size": Decimal("1.5")}
        chosen = {name: limit for name, limit in choices.items() if self.rng.random() < 0.4}
        limits = structs.replace(cast.ROOMY, **chosen)
        settings: dict[str, Any] = {"limits": limits, "market_data": MarketData(required=True)}
        self.venue.market.pace = 0.3  # a dead member's quotes rest for longer than a lone bot's
        self._judge = OptionJudge(self.venue, limits)
        self._check_limits = self._check_options
        if self._name == "coincall":
            return [("account", settings)]
        self.venue.requests_per_window = settings["requests_per_window"] = 100
        accounts = [structs.replace(cast.DERIVE_MAKER, subaccount_id=n) for n in (1001, 2002)]
        return [(f"wallet {it.subaccount_id}", settings | {"account": it}) for it in accounts]

    def play(self) -> None:
        try:
            self._storm()
            self._recover()
        finally:
            for process in self.processes:
                if process.is_alive:
                    process.books.close()

    # What must hold at every instant.

    def _on_quote(self, process: Process) -> None:
        self.quotes[process.name] += 1
        holder = self.board.names.get(process.name)
        require(holder and holder.seat == process.seat, "two processes quoted under one name")
        halted_for = self.world.time - (self._halted_at or self.world.time)
        require(halted_for <= LEASE, "a quote was signed a lease after a halt")

    def _check_parlays(self) -> None:
        exchange, sums = self.venue.exchange, Counter[tuple[str, object]]()
        at_risk = [(p, p.liability) for p in exchange.positions.values() if p.winner is None]
        for wallet in self._wallets:
            at_risk += [
                (each, bid.liability(bid.max_fill)) for each, bid in exchange.live_bids(wallet)
            ]
        for item, micros in at_risk:
            keys: set[tuple[str, object]] = {("per_market", (m.id, way)) for m, way in item.legs}
            keys |= {("per_asset", market.asset) for market, _ in item.legs if market.asset}
            keys |= {("total", ""), ("per_taker", "" if item.shielded else item.taker)}
            sums.update(dict.fromkeys(keys, micros))
        self._check_sums(sums)

    def _check_sums(self, sums: Counter[tuple[str, object]]) -> None:
        for (name, _), micros in sums.items():
            if limit := getattr(self._limits, name):
                require(micros <= limit, f"the fleet has more at risk than {name} allows")
                self.closest = max(self.closest, micros / limit)

    def _check_options(self) -> None:
        self._judge.check()
        self.closest = max(self._judge.closest.values(), default=0)

    def _run(self, seconds: float) -> None:
        self.world.run(seconds)
        for process in self.processes:
            if process.is_alive and not process.is_frozen and self.rng.random() < 0.1:
                process.books.commit_here()
        self._check_limits()

    # The storm.

    def _storm(self) -> None:
        rng, venue = self.rng, self.venue
        for field in dataclasses.fields(Faults) if rng.random() < 0.5 else ():
            mild = 0.005 if field.name == "drop" else 0.1
            setattr(venue.faults, field.name, rng.choice((0, 0, mild)))
        self._run(2)
        venue.rfqs_per_second = rng.choice((0.5, 1) if self._name in OPTIONS else (2, 5))
        kinds = (
            self._kill,
            self._freeze,
            self._cut_off,
            self._restart_database,
            self._skew,
            self._flip,
        )
        mishaps = [mishap for mishap in kinds if rng.random() < 0.6]
        while self.world.time < STORM_SECONDS:
            self._run(rng.choice((0.02, 0.1, 0.4)))
            if mishaps and rng.random() < 0.06:
                rng.choice(mishaps)(rng.choice(self.processes))

    def _for_a_while(self, undo: Callable[[], object]) -> None:
        self.world.after(self.rng.choice((0.3, 3, 7, 12, 30, 10**6)), undo)

    def _kill(self, process: Process) -> None:
        if process.is_alive:
            is_tidy = (
                not process.is_frozen and process.member.is_quoting and self.rng.random() < 0.3
            )
            process.leave() if is_tidy else process.kill()
            self._for_a_while(process.start)

    def _freeze(self, process: Process) -> None:
        if process.is_alive and not process.is_frozen:
            process.freeze()
            self._for_a_while(process.thaw)

    def _cut_off(self, process: Process) -> None:
        process.is_cut_off = True
        self._for_a_while(lambda: setattr(process, "is_cut_off", False))

    def _restart_database(self, _: Process) -> None:
        seconds = self.rng.choice((0.3, 3, 12))
        for process in self.processes:
            process.is_cut_off = True
            self.world.after(seconds, lambda it=process: setattr(it, "is_cut_off", False))  # type: ignore[misc]

    def _skew(self, process: Process) -> None:
        process.client.skew_ms = process.skew_ms = self.rng.choice(SKEWS_MS)
        process.latency = self.rng.choice(((0.001, 0.004), (0.01, 1.0)))

    def _flip(self, _: Process) -> None:
        is_halted = self.board.halt.reason is not None
        self.board.set_halt(None if is_halted else "drill")
        self._halted_at = None if is_halted else self.world.time

    # The calm.

    def _recover(self) -> None:
        """One process of each name comes back. Others stay dead, and have to be accounted for."""
        self.venue.faults = Faults()
        if self.board.halt.reason is not None:
            self._flip(self.processes[0])
        for process in {each.name: each for each in self.processes}.values():
            process.is_cut_off, process.latency = False, (0.001, 0.004)
            process.thaw()
            process.start()
        for process in self.processes if self._name == "polymarket" else ():
            process.client.skew_ms = 0  # it never tells the time, so nothing is quoted until then
        for _ in range(10):
            self._run(0.5)
        if not self._sees_it_through:
            return
        rate, self.venue.rfqs_per_second = self.venue.rfqs_per_second, 0.05
        for process in self.processes:
            process.every = 2.0
        deadline = self.world.time + 900
        while problem := self._unfinished():
            require(self.world.time < deadline, problem)
            self._run(2)
        self.venue.rfqs_per_second = rate
        for _ in range(12):  # on the room that has been freed
            self._run(0.5)

    def _unfinished(self) -> str | None:
        working = [p for p in self.processes if p.is_alive and not (p.is_frozen or p.is_cut_off)]
        quoting = {p.name for p in working if p.maker.why_not_quoting is None}
        if quoting != {process.name for process in self.processes}:
            return "a name is not quoting"
        for process in (each for each in self.processes if each not in working):
            seat = self.board.seats.get(process.seat)
            if seat and seat.posts and not seat.cleared:
                return "a silent member's claim was never freed"
        if self._name == "longshot":
            booked = {key for (_, key), it in self.board.fills.items() if it.released is None}
            held = {key for key, it in self.venue.exchange.positions.items() if it.winner is None}
            lists_all = self.venue.version == 2 or self.venue.habits.history == "everyone"
            if lists_all and not held <= booked:
                return "the fleet's book lacks a position"
        return None
