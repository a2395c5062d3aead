"""From a config to engines. `run`, `watch`, `demo` and `replay` all build them here."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from random import Random
from typing import Any
from urllib.parse import urlsplit

from quotewire import Decline, Machine, Snapshot, UsageError, coincall, derive, longshot, options
from quotewire.coincall._maker import CHANNELS
from quotewire.signing import Signer
from quotewire_runtime._config import file as cfg
from quotewire_runtime._config.file import Config, required
from quotewire_runtime._config.keys import Keys
from quotewire_runtime._ledger.owner import Owner, owner_at
from quotewire_runtime._net.network import Network
from quotewire_runtime._strategy.host import AnyStrategy, load_strategy

MODEL_CLOCK_ERROR_MS = 2000


@dataclass
class Part:
    """One engine, and what its driver needs."""

    engine: Machine
    network: Network
    api_url: str | None = None


@dataclass
class Plan:
    config: Config
    keys: Keys
    quoting: bool  # False: only watch
    live: bool = False
    seed: int = field(default_factory=lambda: Random().getrandbits(63))
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    # Given a venue and its strategy, returns what the engine is to call.
    wrap: Callable[[str, AnyStrategy], AnyStrategy] = lambda _, strategy: strategy
    _signers: dict[str, Signer] = field(default_factory=dict)

    def owners(self) -> dict[str, Owner]:
        """Whose money each venue's will be."""
        owners = {}
        for name, venue in self.config.venues.items():
            url = _url_of(name, venue)
            if isinstance(venue, cfg.Longshot):
                account = self._signer("MM_PRIVATE_KEY", venue.signer).address
            elif isinstance(venue, cfg.Derive):
                derived = derive_account(venue)
                account = f"{derived.wallet.lower()} subaccount {derived.subaccount_id}"
            else:  # nothing else names the account, and the key itself is a secret
                key = self.keys.secret("COINCALL_API_KEY").encode(errors="replace")
                account = f"the API key with SHA-256 {sha256(key).hexdigest()[:12]}"
            owners[name] = owner_at(url, account)
        return owners

    def _signer(self, name: str, kind: str) -> Signer:
        if name not in self._signers:  # a keystore takes a second to open
            self._signers[name] = self.keys.signer(name, kind)
        return self._signers[name]

    def build(self) -> dict[str, Part]:
        parts: dict[str, Part] = {}
        if venue := self.config.longshot:
            parts |= self._longshot(venue)
        if self.config.coincall:
            parts["coincall"] = self._coincall(self.config.coincall)
        if self.config.derive:
            parts["derive"] = self._derive(self.config.derive)
        return parts

    def _common(self, name: str, venue: cfg.Venue) -> dict[str, Any]:
        return {
            "url": _url_of(name, venue),
            "live": self.live,
            "snapshot": self.snapshots.get(name),
            "rng": Random(f"{self.seed} {name}"),
        }

    def _strategy(self, name: str, venue: cfg.Venue) -> AnyStrategy | None:
        if not self.quoting:
            return None
        spec = required(venue.strategy, f"{name}.strategy", '"mine.py:price"')
        return self.wrap(name, load_strategy(spec, self.config.directory, f"{name}.strategy"))

    def _longshot(self, venue: cfg.Longshot) -> dict[str, Part]:
        common, network = self._common("longshot", venue), network_for(self.config, venue)
        if self.live:
            required(venue.limits.total, "longshot.limits.total", '"1000" (USDC of liability)')
        parts: dict[str, Part] = {}
        if self.quoting and (venue.strategy or "").lower() == "model":
            model = self._model(venue, network, parts, lambda: maker.now.wall_ms)

            def priced_in_time(rfq: longshot.Rfq) -> object:
                # The model tells the time by our clock, as the prices are stamped by it.
                wrong = abs(maker.now.wall_ms - maker.venue_time_ms) > MODEL_CLOCK_ERROR_MS
                return Decline("our clock is wrong; check NTP") if wrong else model(rfq)

            strategy: AnyStrategy | None = self.wrap("longshot", priced_in_time)
        else:
            strategy = self._strategy("longshot", venue)
        api_url = venue.api if self.quoting else None
        eager = dataclasses.replace(network, linger=self.live)
        maker: longshot.Maker = longshot.Maker(
            signer=self._signer("MM_PRIVATE_KEY", venue.signer),
            strategy=strategy,
            limits=longshot_limits(venue),
            subscribe=venue.subscribe,
            version=venue.version,
            tier=venue.tier,
            quotes_per_second=venue.quotes_per_second,
            api_url=api_url,
            **common,
        )
        return parts | {"longshot": Part(maker, eager, api_url)}

    def _model(
        self,
        venue: cfg.Longshot,
        network: Network,
        parts: dict[str, Part],
        clock: Callable[[], int],
    ) -> AnyStrategy:
        from quotewire import parlay  # NumPy is loaded only by those who use it

        settings = {k: v for k, v in dataclasses.asdict(venue.model).items() if v is not None}
        url = required(settings.pop("feed_url", None), "longshot.model.feed_url", '"wss://..."')
        prices, calm = parlay.Prices(), dataclasses.replace(network, busy_poll=False)
        parts["feed"] = Part(parlay.PriceFeed(url, prices, rng=Random(self.seed)), calm)
        if venue.api and venue.version != 1:
            parts["strikes"] = Part(parlay.StrikeFetcher(venue.api, prices), calm, venue.api)
        try:
            return parlay.Model(prices, clock, **settings)
        except UsageError as error:
            raise UsageError(f"longshot.model: {error}") from None

    def _option_settings(self, name: str, venue: cfg.Coincall | cfg.Derive) -> dict[str, Any]:
        common, limits = self._common(name, venue), dataclasses.asdict(venue.limits)
        for key, value in limits.items() if self.live else ():
            required(value, f"{name}.limits.{key}", '"10"')
        return common | {
            "strategy": self._strategy(name, venue),
            "limits": options.OptionLimits(**limits),
            "quote_lifetime": venue.quote_lifetime,
        }

    def _coincall(self, venue: cfg.Coincall) -> Part:
        settings = self._option_settings("coincall", venue)
        key, secret = self.keys.secret("COINCALL_API_KEY"), self.keys.secret("COINCALL_API_SECRET")
        api_url = venue.api if self.quoting else None
        maker = coincall.Maker(
            credentials=coincall.Credentials(key, secret, venue.signed_name),
            api_url=api_url,
            subscribe=venue.subscribe or CHANNELS,
            **settings,
        )
        return Part(maker, network_for(self.config, venue), api_url)

    def _derive(self, venue: cfg.Derive) -> Part:
        settings = self._option_settings("derive", venue)
        maker = derive.Maker(
            account=derive_account(venue, signs=self.quoting),
            signer=self._signer(
                "DERIVE_SESSION_KEY", venue.signer if self.live else "deterministic"
            ),
            subscribe=venue.subscribe,
            max_fee=venue.max_fee,
            requests_per_window=venue.requests_per_window,
            **settings,
        )
        return Part(maker, network_for(self.config, venue))


def _url_of(name: str, venue: cfg.Venue) -> str:
    return required(venue.url, f"{name}.url", '"wss://..."')


def longshot_limits(venue: cfg.Longshot) -> longshot.Limits:
    return longshot.Limits(**dataclasses.asdict(venue.limits))


def derive_account(venue: cfg.Derive, *, signs: bool = True) -> derive.Account:
    environment = venue.environment or (None if signs else "testnet")  # only actions use it
    return derive.Account(
        required(venue.wallet, "derive.wallet", '"0x..." (the account\'s owner)'),
        required(venue.subaccount_id, "derive.subaccount_id", "2002"),
        required(environment, "derive.environment", '"testnet" or "mainnet"'),
    )


def network_for(config: Config, venue: cfg.Venue) -> Network:
    ca_file = config.path(venue.ca_file) if venue.ca_file else None
    network = Network(venue.transport, venue.busy_poll, ca_file, venue.proxy)
    network.proxy_for(urlsplit(venue.url or "ws://localhost").hostname or "")  # fail now, if ever
    return network
