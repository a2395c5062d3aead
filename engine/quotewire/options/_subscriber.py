"""Fetches the instruments that RFQs and positions name, and stays subscribed to their data."""

import math

from quotewire._core.scheduler import Flow
from quotewire.events import SkipReason
from quotewire.options._auctions import Auction
from quotewire.options._budget import Need
from quotewire.options._gate import Gate
from quotewire.options._keeper import ReadFailed

MAX_INSTRUMENTS = 50_000
LIST_AGAIN_AFTER, LIST_AGAIN_IF_NEW, INACTIVE_FOR = 10.0, 1.0, 30.0
MAX_NAMES_AT_ONCE = 100


class Subscriber(Gate):
    _listing_lasts = math.inf  # seconds, then an instrument is read again
    _listings: dict[str, tuple[float, str | None]]  # when read, and any error

    def _is_listed(self, auction: Auction, need: Need) -> bool:
        now, is_listed = self.now.monotonic, True
        for name in auction.names:
            listing, key = self._instruments.get(name), self._listing_of(name)
            read_at, error = self._listings.get(key, (-math.inf, None))
            lasts = self._listing_lasts if listing and listing.active else INACTIVE_FOR
            again_after = LIST_AGAIN_IF_NEW if read_at < auction.opened_at else LIST_AGAIN_AFTER
            is_due = now - read_at >= (lasts if listing else again_after)
            if is_due and self._budget.room(need):
                self._scheduler.spawn(self._list(name, key, need))
            elif listing is None and not is_due and read_at <= now:
                auction.is_favoured, auction.waits_until = False, read_at + again_after
                why = error or f"the venue does not list {name}"
                self._decline(auction, SkipReason.NOT_READY, why)
            is_listed &= listing is not None
        return is_listed

    def _list(self, name: str, key: str, need: Need) -> Flow[None]:
        if max(len(self._instruments), len(self._listings)) > MAX_INSTRUMENTS:
            self._instruments.clear()
            self._listings.clear()
        self._listings[key], error = (math.inf, None), None  # so that nothing else asks meanwhile
        try:
            yield from self._load_instrument(name, need)
        except ReadFailed as failure:
            error = str(failure)
        self._listings[key] = self.now.monotonic, error
        self._advance()

    def _forget_listings(self, auction: Auction) -> None:
        for name in auction.names:
            self._instruments.pop(name, None)
            self._listings.pop(self._listing_of(name), None)

    def _wanted_names(self) -> list[str]:
        """A name that the venue does not know could spoil a whole subscription."""
        listed = (name for name in self._auctions.instruments() if name in self._instruments)
        names = dict.fromkeys((*self._held_names(), *self._quoted_names(), *listed))
        now_ms = self._certain_time_ms()
        contracts = map(self._contract_named, names)
        return [each.name for each in contracts if each.is_known and not each.has_expired(now_ms)]

    def _is_subscribed(self, auction: Auction, need: Need) -> bool:
        markets = self._markets
        names = [name for name in auction.names if self._contract_named(name).is_known]
        if not self._rules.enabled or all(map(markets.is_asked_for, names)):
            return True
        if self._budget.room(need):
            self._subscribe_to(
                markets.to_ask_for(dict.fromkeys(names + self._wanted_names())), need
            )
        return all(map(markets.is_asked_for, names))

    def _keep_subscribed(self) -> None:
        markets, wanted = self._markets, self._wanted_names()
        if (names := markets.to_ask_for(wanted)) and self._budget.room(Need.READ):
            self._subscribe_to(names, Need.READ)
        unwanted = markets.unwanted(wanted)[:MAX_NAMES_AT_ONCE]
        if unwanted and self._budget.room(Need.BACKLOG):
            markets.forget(unwanted)
            self._ask_for_data(unwanted, Need.BACKLOG, wanted=False)

    def _subscribe_to(self, names: list[str], need: Need) -> None:
        self._markets.asked_for(names := names[:MAX_NAMES_AT_ONCE])
        self._ask_for_data(names, need, wanted=True)

    # Hooks.

    def _listing_of(self, name: str) -> str:
        """The same for all instruments that one request reads."""
        return name

    def _load_instrument(self, name: str, need: Need) -> Flow[None]:
        raise NotImplementedError

    def _ask_for_data(self, names: list[str], need: Need, *, wanted: bool) -> None:
        """Subscribe, or unsubscribe. The data goes to `_on_market`."""
        raise NotImplementedError
