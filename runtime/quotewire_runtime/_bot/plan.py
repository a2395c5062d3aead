"""From a config to engines. Everything that runs one builds it here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from random import Random
from urllib.parse import urlsplit

from quotewire import Maker, Snapshot, UsageError
from quotewire_runtime._base.text import either
from quotewire_runtime._config.file import Config
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._config.section import Section, required
from quotewire_runtime._ledger.owner import Owner, owner_at
from quotewire_runtime._net.dispatch import Guard
from quotewire_runtime._net.driver import Driver
from quotewire_runtime._net.network import Network
from quotewire_runtime._strategy.host import Host
from quotewire_runtime._strategy.loading import load_strategy
from quotewire_runtime._strategy.shape import check_shape
from quotewire_runtime._venues import VENUES
from quotewire_runtime._venues.venue import AnyStrategy, Part, Setup


@dataclass
class Engines:
    parts: dict[str, Part] = field(default_factory=dict)
    sections: dict[str, Section] = field(default_factory=dict)  # that each part belongs to
    makers: dict[str, Maker] = field(default_factory=dict)
    hosts: dict[str, Host] = field(default_factory=dict)
    estimates: dict[str, Callable[[], str]] = field(default_factory=dict)  # by venue


@dataclass(frozen=True)
class Plan:
    config: Config
    keys: Keys
    quoting: bool  # False: only watch
    live: bool = False
    seed: int = field(default_factory=lambda: Random().getrandbits(63))
    strategies: Mapping[str, object] = field(default_factory=dict)  # in place of the config's
    estimates: Mapping[str, str] = field(default_factory=dict)  # by venue, from an earlier run
    has_market_data: bool = True

    def owners(self) -> dict[str, Owner]:
        """Whose money each venue's will be."""
        owners = {}
        for name, section in self.config.venues.items():
            url, venue = section.required_url(name), VENUES[name]
            owners[name] = owner_at(url, venue.account_name(venue.account(section, self.keys)))
        return owners

    def build(self, snapshots: Mapping[str, Snapshot], host: type[Host] = Host) -> Engines:
        engines = Engines()
        for name, section in self.config.venues.items():
            given = self.strategies.get(name, section.strategy)
            setup = Setup(
                name=name,
                keys=self.keys,
                quoting=self.quoting,
                live=self.live,
                seed=self.seed,
                snapshot=snapshots.get(name),
                wants_model=self.quoting and isinstance(given, str) and given.lower() == "model",
                estimates=self.estimates.get(name),
                strategy=partial(self._host, name, given, host, engines),
                has_market_data=self.has_market_data,
            )
            for label, part in VENUES[name].parts(section, setup).items():
                engines.parts[label], engines.sections[label] = part, section
                if part.estimates:
                    engines.estimates[name] = part.estimates
                if isinstance(part.engine, Maker):
                    engines.makers[label] = part.engine
        return engines

    def _host(
        self,
        name: str,
        given: object,
        host: type[Host],
        engines: Engines,
        model: object,
        prices: object = None,
    ) -> AnyStrategy | None:
        if not self.quoting:
            return None
        key = _key_of(name) if name in self.strategies else f"{name}.strategy"
        strategy = model or required(given, key, '"mine.py:price"')
        if isinstance(strategy, str):
            strategy = load_strategy(strategy, self.config.directory, key)
        engines.hosts[name] = host(name, strategy, self.config.venues[name].params, key)
        engines.hosts[name].prices = prices
        return engines.hosts[name].price


def checked_strategies(config: Config, strategies: object) -> dict[str, object]:
    """For the argument `strategies` of the public API."""
    if strategies is None:
        return {}
    if not isinstance(strategies, Mapping):
        raise UsageError(f'strategies is a dict by venue, like {{"{min(config.venues)}": price}}')
    for name, strategy in strategies.items():
        if name not in config.venues:
            raise UsageError(f"{_key_of(name)}: the config has only {either(config.venues)}")
        if not isinstance(strategy, str):
            check_shape(strategy, _key_of(name))
    return dict(strategies)


def driver_for(config: Config, section: Section, part: Part, guard: Guard) -> Driver:
    ca_file = config.path(section.ca_file) if section.ca_file else None
    busy_poll = section.busy_poll and not part.is_feed
    network = Network(section.transport, busy_poll, ca_file, section.proxy, part.is_urgent)
    network.proxy_for(urlsplit(section.url or "ws://localhost").hostname or "")  # fail now, if ever
    return Driver(part.engine, network, part.api_url, guard)


def _key_of(name: str) -> str:
    return f"strategies[{name!r}]"
