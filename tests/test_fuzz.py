"""A quick, seeded pass of every fuzz target and of the simulation."""

import json
import math
import subprocess
import sys

import pytest
from hypothesis import given, settings, strategies

from fuzz import cast, fleet_day, mutants, option_day, runner, targets
from fuzz.simulation import simulate, simulate_fleet
from fuzz.source import Source

HARD_SEEDS = {
    "a position is settled while its row cannot be read": 413,
    "an event is decided within a minute of a lost result": 660,
    "a fill is undone before a lagging list shows it": 1468,
    "undone fills make a disputed one look gone from the balance": 7660,
    "cancels of dead quotes use up Coincall's rate": 166,
    "and Derive's": 219,
    "greeks are wanted before the venue's clock is known": 418,
}


@pytest.mark.parametrize("name", sorted(set(targets.TARGETS) - {"simulation", "fleet"}))
def test_target(name):
    for data in runner.seeded_inputs(name, 80):
        assert targets.failure_of(name, data) is None


@pytest.mark.parametrize("first", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (20, 40))])
def test_simulation(first):
    for seed in range(first, first + 20):
        assert simulate(seed) is None


@pytest.mark.parametrize("first", range(0, 20, 10))
def test_a_fleets_simulation(first):
    for seed in range(first, first + 10):
        assert simulate_fleet(seed) is None


@pytest.mark.parametrize("seed", HARD_SEEDS.values(), ids=HARD_SEEDS)
def test_a_hard_seed(seed):
    assert simulate(seed, cast.VENUES[seed % 4]) is None


def test_hard_seeds_with_no_list_of_positions():
    assert simulate(915, "longshot-v1") is None  # an undone fill makes up for three unseen ones
    assert simulate(2485, "longshot-v1") is None  # a failed read passes for a list, in a dispute


def test_hard_seeds_at_polymarket():
    assert simulate(248, "polymarket") is None  # a position resolves before its trade is listed
    assert simulate(321, "polymarket") is None  # or while two matches could both be one row
    assert simulate_fleet(142, "polymarket") is None  # two wallets fill in one transaction
    assert simulate_fleet(278, "polymarket") is None  # two members of one wallet quote one RFQ
    assert simulate(732, "polymarket") is None  # our clock is hours ahead when a match comes


def test_the_seed_that_picks_the_venue_rules_out_no_scenario():
    assert math.gcd(option_day.NEW_LEDGER_EVERY, len(cast.VENUES)) == 1
    assert math.gcd(fleet_day.TO_THE_END_EVERY, len(fleet_day.KINDS)) == 1


def test_a_line_made_deep_is_not_mutated_again():
    assert targets.failure_of("recording", bytes.fromhex("2e01001eec49b6261effffb681")) is None


@settings(derandomize=True, database=None, deadline=None)
@given(
    strategies.sampled_from(["rfq", "quote", "order", "websocket"]), strategies.binary(max_size=300)
)
def test_the_codecs_under_hypothesis(name, data):
    assert targets.failure_of(name, data) is None


@pytest.mark.parametrize(("file", "right", "wrong"), mutants.MUTANTS.values(), ids=mutants.MUTANTS)
def test_each_planted_bug_still_has_its_place(file, right, wrong):
    assert (mutants.ROOT / file).read_text().count(right) == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_failure_is_found_saved_and_minimised(monkeypatch, tmp_path):
    def brittle(source: Source):
        assert 7 not in source.take(600)

    monkeypatch.setitem(targets.TARGETS, "brittle", brittle)
    monkeypatch.setattr(runner, "FAILURES", tmp_path)
    _, failed = runner.run("brittle", 20, guided=False)
    assert runner.save_failure("brittle", failed).read_bytes() == b"\x07"


def test_the_command():
    command = [
        sys.executable,
        "-m",
        "fuzz",
        "rfq",
        "quote",
        "--seconds",
        "1",
        "--json",
        "--hypothesis",
    ]
    report = json.loads(
        subprocess.run(command, capture_output=True, check=True, cwd=mutants.ROOT).stdout
    )
    assert [(counts["runs"] > 0, counts["failures"]) for counts in report.values()] == [
        (True, 0)
    ] * 2
