"""Coincall."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from quotewire import HttpRequest, Send, UsageError, coincall, testing
from quotewire.coincall._host import CHANNELS, channel_named, secrets_of
from quotewire_runtime._config import reader as read
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.reader import setting
from quotewire_runtime._config.section import HttpSection
from quotewire_runtime._venues.options import LIMITS_TEMPLATE, OptionVenue
from quotewire_runtime._venues.options.settings import OptionSection
from quotewire_runtime._venues.options.simulation import OptionSimulation, as_in_life
from quotewire_runtime._venues.simulated import Table
from quotewire_runtime._venues.venue import Part, Setup

TEMPLATE = """\
# Paths are relative to this file. Secrets go in the environment: COINCALL_API_KEY and
# COINCALL_API_SECRET.
ledger = "quotewire.db"

[coincall]
url = "ws://127.0.0.1:3001/options"  # `quotewire sim`; a real venue needs wss://
api_url = "http://127.0.0.1:3001"    # the real venue's REST API is on a host of its own
strategy = "strategy.py:price"       # or "model", the built-in one
quote_lifetime = 30                  # seconds, then the strategy is asked again

[coincall.limits]
"""
KEY, SECRET = "COINCALL_API_KEY", "COINCALL_API_SECRET"
_PUSHES = {
    3: "bsInfo",
    28: "rfqMaker",
    **dict.fromkeys((130, 20, 30), "rfqQuote"),
    22: "blockTradeDetail",
    23: "blockTradePublic",
}


@dataclass(frozen=True)
class Settings(OptionSection, HttpSection):
    subscribe: tuple[str, ...] = setting(read.topics(channel_named), CHANNELS)
    signed_name: str = setting(read.one_of("uuid", "apiKey"), "uuid")


class Simulation(OptionSimulation):
    name = "coincall"

    def serve(self, seed: int, rate: float, flags: Any, keys: Keys) -> dict[str, testing.Venue]:
        credentials = [keys.secret(KEY), keys.secret(SECRET)] if keys.has(KEY) else []
        venue = testing.CoincallVenue(*credentials, seed=seed, rfqs_per_second=rate)
        return {self.name: as_in_life(venue)}

    def point_at(self, origin: str, settings: Table) -> Table:
        return settings | {"url": origin + testing.CoincallVenue.socket_path, "api_url": None}

    def unhurried(self, seed: int | None, rate: float) -> tuple[testing.OptionVenue, Table]:
        return testing.CoincallVenue(seed=seed, rfqs_per_second=rate), {}


class Coincall(OptionVenue[Settings]):
    name, section, maker = "coincall", Settings, coincall.Maker
    config_template = TEMPLATE + LIMITS_TEMPLATE
    simulation = Simulation()
    simulator_secrets = ((KEY, testing.CoincallVenue.KEY), (SECRET, testing.CoincallVenue.SECRET))
    is_known_by_its_key = True

    def account(self, section: Settings, keys: Keys) -> coincall.Credentials:
        return coincall.Credentials(keys.secret(KEY), keys.secret(SECRET), section.signed_name)

    def account_name(self, account: object) -> str:
        """Nothing else names the account, and the key itself is a secret."""
        if not isinstance(account, coincall.Credentials):
            raise UsageError("on Coincall, the account is the maker's Credentials")
        return (
            f"the API key with SHA-256 {sha256(secrets_of(account)[0].encode()).hexdigest()[:12]}"
        )

    def parts(self, section: Settings, setup: Setup) -> dict[str, Part]:
        api_url = section.api if setup.quoting else None
        maker = coincall.Maker(
            **self.arguments(section, setup),
            credentials=self.account(section, setup.keys),
            api_url=api_url,
            subscribe=section.subscribe,
        )
        return {self.name: Part(maker, api_url)}

    def confirmation_of(self, request: HttpRequest | Send) -> str | None:
        is_for_all = isinstance(request, HttpRequest) and "/cancel-all/" in request.url
        return '{"code":0}' if is_for_all else None

    def explain(self, data: str | dict[str, Any]) -> dict[str, Any] | None:
        if isinstance(data, str) or not isinstance(data.get("dt"), int):
            return None
        channel = _PUSHES.get(data["dt"], "an unknown channel")
        return {"kind": f"Coincall push on {channel}", "frame": data}
