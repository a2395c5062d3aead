import json

import pytest
from eth_account import Account

from quotewire import UsageError
from quotewire.longshot import Asset, Tier
from quotewire_runtime._bot.plan import Plan
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._venues import CONFIG, VENUES, throwaway_keys

BASE = '[longshot]\nurl = "wss://venue.invalid/ws"\n'
KEY = "5e" * 32


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "bot.toml").write_bytes(text.encode(encoding))
        return CONFIG.load(tmp_path / "bot.toml")

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, newline):
    text = VENUES["longshot"].config_template
    assert load(text.replace("\n", newline), encoding) == load(text)


@pytest.mark.parametrize("amount", ["1000", '"1000"', "1000.0", "1_000", "1e3", '" 1000.00 "'])
def test_an_amount_reads_the_same_however_it_was_typed(load, amount):
    assert load(f"{BASE}limits.total = {amount}").venues["longshot"].limits.total == 1_000_000_000


def test_values_ignore_letter_case_and_defaults_apply(load, tmp_path):
    config = load(f'{BASE}tier = "VIP"\nsubscribe = "btc"\nversion = "2"\nbusy_poll = "True"')
    venue = config.venues["longshot"]
    assert (venue.tier, venue.subscribe, venue.version, venue.busy_poll) == (
        Tier.VIP,
        ("BTC",),
        2,
        True,
    )
    assert (venue.api, venue.signer) == ("https://venue.invalid", "presigned")
    assert config.ledger == tmp_path.resolve() / "quotewire.db"


@pytest.mark.parametrize("table", ['{ "ETH/btc" = 0.7 }', "{ BTC-ETH = 0.7 }", "{ BTC.ETH = 0.7 }"])
def test_a_correlation_table(load, table):
    assert load(f"{BASE}model.correlation = {table}").venues["longshot"].model.correlation == {
        (Asset.BTC, Asset.ETH): 0.7
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            BASE + "limits.totl = 1",
            "unknown key longshot.limits.totl; did you mean longshot.limits.total?",
        ),
        (BASE + "total = 1", "did you mean longshot.limits.total?"),
        ("[Longshot]", "did you mean longshot?"),
        (BASE + f'private_key = "{KEY}"', "secrets go in the environment"),
        (BASE + f'tier = "{KEY}"', "longshot.tier: must be one of standard,"),
        (BASE + 'limits.total = "1,000"', "longshot.limits.total: '1,000' is not a plain amount"),
        (BASE + "limits.total = -1", "longshot.limits.total"),
        (BASE + "limits.total = inf", "longshot.limits.total"),
        (BASE + "limits.total = true", "longshot.limits.total: expected a number"),
        (BASE + "limits.total = 0.0000001", "more than 6 decimal places"),
        (BASE + "limits.min_odds = 25000", "decimal odds"),
        (BASE + "limits = { min_odds = 3, max_odds = 2 }", "min_odds is above max_odds"),
        (BASE + "limits = 5", "longshot.limits must be a table"),
        (BASE + 'subscribe = ["DOGE"]', "longshot.subscribe: cannot subscribe to 'DOGE'"),
        (
            BASE + "model.correlation = -0.9",
            "longshot.model.correlation: correlation is impossible",
        ),
        (BASE + "model.volatility = { BTC = 50 }", "longshot.model.volatility: must be from"),
        (BASE + 'busy_poll = true\ntransport = "trio-websocket"', "needs transport"),
        ('[longshot]\nurl = "ws://venue.invalid"', "only for loopback; use wss://"),
        ('[longshot]\nurl = "ws://127.0.0.1.invalid"', "only for loopback"),
        ('[longshot]\napi_url = "http://venue.invalid"', "use https://"),
        (f'[longshot]\nurl = "wss://me:{KEY}@venue.invalid"', "user name or password"),
        ("[longshot]\nurl = \u201cwss://x\u201d", "line 2.*straight quotes"),
        ('[derive]\nwallet = "0x12"', "derive.wallet: an address"),
        ("", "no venue"),
    ],
)
def test_an_error_names_the_key_and_the_fix(load, text, message):
    with pytest.raises(UsageError, match=message.replace("?", r"\?")) as caught:
        load(text)
    assert KEY not in str(caught.value)


def test_a_legacy_code_page_is_named(load):
    with pytest.raises(UsageError, match="line 3: not UTF-8"):
        load(BASE + "# caf\u00e9", "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[longshot]", r"longshot.url is missing; under \[longshot\], add url"),
        (BASE, "longshot.limits.total is missing"),
        (BASE + "limits.total = 1", "longshot.strategy is missing"),
        (BASE + 'limits.total = 1\nstrategy = "model"', "longshot.model.feed_url is missing"),
        (BASE + 'limits.total = 1\nstrategy = "nope.py:f"', "there is no file"),
        (BASE + 'limits.total = 1\nstrategy = "nope:f"', "No module named 'nope'"),
        (BASE + 'limits.total = 1\nstrategy = "json:nope"', "no function called nope"),
        (BASE + 'limits.total = 1\nstrategy = "mine.py"', '"file.py:function"'),
        ('[coincall]\nurl = "wss://venue.invalid"', "coincall.limits.size_per_quote is missing"),
    ],
)
def test_a_live_run_asks_for_what_it_needs(load, text, message):
    with pytest.raises(UsageError, match=message):
        Plan(load(text), throwaway_keys(), quoting=True, live=True).build({})


def test_watching_needs_less(load):
    config = load(f'{BASE}[coincall]\nurl = "wss://venue.invalid"')
    assert list(Plan(config, throwaway_keys(), quoting=False).build({}).parts) == [
        "longshot",
        "coincall",
    ]


@pytest.mark.parametrize("kdf", ["scrypt", "pbkdf2"])
def test_a_keystore_made_by_eth_account(tmp_path, kdf):
    (tmp_path / "store").write_text(
        json.dumps(Account.encrypt(KEY, "pass word ", kdf, iterations=16))
    )
    environment = {"K_FILE": str(tmp_path / "store")}
    assert (
        Keys(environment | {"K_PASSWORD": "pass word "}).signer("K").address
        == Account.from_key(KEY).address
    )
    with pytest.raises(UsageError, match="password is wrong"):
        Keys(environment | {"K_PASSWORD": "another"}).signer("K")
    with pytest.raises(UsageError, match="K_PASSWORD is not set"):
        Keys(environment).signer("K")


def test_a_key_file(tmp_path):
    (tmp_path / "key").write_text(f"0x{KEY}\r\n", "utf-16")
    assert (
        Keys({"K_FILE": str(tmp_path / "key")}).signer("K").address == Account.from_key(KEY).address
    )


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ({}, "K is not set"),
        ({"K": KEY[1:]}, "K: a private key is 64 hex digits"),
        ({"K": KEY, "K_FILE": "x"}, "both set"),
        ({"K_FILE": KEY}, "cannot read the file named by K_FILE"),
        ({"K": "{}", "K_PASSWORD": "x"}, "not a version 3"),
    ],
)
def test_a_key_error_names_the_variable_and_not_the_key(environment, message):
    with pytest.raises(UsageError, match=message) as caught:
        Keys(environment).signer("K")
    assert "5e5e" not in str(caught.value)
