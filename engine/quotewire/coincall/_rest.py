"""Coincall's signed REST calls, and what the maker reads of the venue's books with them."""

from decimal import Decimal
from typing import Any, TypeVar

from msgspec import UNSET, Struct, structs

from quotewire._core.backoff import retry_after_seconds
from quotewire._core.errors import DecodeError
from quotewire._core.json import convert, load
from quotewire._core.refusal import describe_reply
from quotewire._core.scheduler import Flow
from quotewire.coincall import _model as model
from quotewire.coincall import _recovery as codes
from quotewire.coincall._signing import Credentials, signed_request
from quotewire.events import Notice, VenueError
from quotewire.options._auditor import FIRST_HISTORY_MS, Settlement
from quotewire.options._budget import Need
from quotewire.options._keeper import RETRY_AFTER, ReadFailed
from quotewire.options._listed import Listed, listed_position
from quotewire.options._maker import OptionMaker
from quotewire.options._terms import Contract, Instrument

BLOCK_TRADE = "/open/option/blocktrade/"
MAX_TRADE_PAGES, FIRST_TRADE_PAGES, MAX_SETTLEMENT_PAGES = 200, 10, 20
WAIT_IF_TURNED_AWAY = 10.0
TRIES_AFTER_429, LONGEST_WAIT_IN_A_READ = 4, 30.0
FEE_RATE = 0.0004  # the higher of the two for orders; none is published for RFQs

T = TypeVar("T")


class Reply(Struct):
    """`code` is None when we cannot tell what the venue did."""

    code: int | None
    msg: Any = None
    data: Any = UNSET

    def __str__(self) -> str:
        return str(self.msg) if self.code is None else f"{self.code} {self.msg}"


class _NoSuchRoute(ReadFailed):
    pass


class _Page(Struct, rename={"rows": "list", "has_next": "hasNext"}):
    rows: list[Any] | None
    has_next: bool | None = False


class _RfqList(Struct, rename="camel"):
    rfq_list: list[Any]


class _Exercise(model.Record, frozen=True, kw_only=True):
    symbol: str
    exercise_price: Decimal
    fees: Decimal | None = None


class Rest(OptionMaker):
    _credentials: Credentials
    _api_url: str
    _turned_away: str | None = None
    _listing_lasts = 300.0

    def _own_obstacle(self) -> str | None:
        return self._turned_away or super()._own_obstacle()

    def _prepare(self) -> Flow[None]:
        asked_at = self.now.monotonic
        clock = yield from self._call("GET", "/time", {})
        if isinstance(clock.data, dict):
            self._note_reported_time(clock.data.get("serverTime"), asked_at)

    def _listing_of(self, name: str) -> str:
        return name.partition("USD-")[0]

    def _load_instrument(self, name: str, need: Need) -> Flow[None]:
        base = self._listing_of(name)
        if not (base.isascii() and base.isalnum()):
            raise ReadFailed(f"{name} is not an option")
        rows = yield from self._read(f"/open/option/getInstruments/{base}", {}, list[Any])
        known = self._instruments.items()  # one that has left the list is no longer active
        self._instruments |= {
            name: structs.replace(each, active=False)
            for name, each in known
            if self._listing_of(name) == base
        }
        for row in rows:
            try:
                listing = convert(row, model.Listing)
            except DecodeError as error:
                self._ignore("malformed", error)
                continue
            if listing.tick_size > 0:
                self._instruments[listing.symbol_name] = Instrument(
                    listing.tick_size, listing.is_active, listing.min_qty, fee_rate=FEE_RATE
                )

    def _read_positions(self) -> Flow[list[Listed] | None]:
        path = "/open/option/position/get/v1"
        try:
            rows = yield from self._read(path, {}, object)
        except _NoSuchRoute:
            return None
        if rows is None:  # that may mean none, or a fault
            if any(map(self._holdings.quantity, self._held_names())):
                raise ReadFailed(f"{path} gave null; if all was closed by hand, use a new ledger")
            return []
        if not isinstance(rows, list):
            raise ReadFailed(f"{path}: the reply has no list")
        return list(map(_position, rows))

    def _read_open_quotes(self) -> Flow[None]:
        return self._read_quotes({"state": "OPEN"})

    def _read_quotes_of(self, request_id: str) -> Flow[None]:
        return self._read_quotes({"requestId": request_id})

    def _read_quotes_since(self, at_ms: int) -> Flow[None]:
        return self._read_quotes({"startTime": at_ms})

    def _read_quotes(self, params: dict[str, Any]) -> Flow[None]:
        rows = yield from self._read(f"{BLOCK_TRADE}list-quote/v1", params, list[Any])
        self._each(rows, lambda row: self._on_quote(model.record(row, model.Quote)))

    def _read_fills(self, cursor: str, *, is_all_we_have: bool) -> Flow[str]:
        """The cursor is the newest trade of the last whole read. The list runs back from there."""
        params: dict[str, Any] = {"pageSize": 40}
        is_first = not (cursor or is_all_we_have)  # older trades are in the positions
        rows: list[Any] = []
        ids: list[int] = []
        try:
            for _ in range(FIRST_TRADE_PAGES if is_first else MAX_TRADE_PAGES):
                page = yield from self._read(f"{BLOCK_TRADE}trade-detail/private/v1", params, _Page)
                rows += page.rows or ()
                ids += (
                    found := [*filter(None, (_whole(r, "blockTradeId") for r in page.rows or ()))]
                )
                oldest_ms = _whole(rows[-1], "createTime") if rows else None
                is_old = is_first and 0 < (oldest_ms or 0) < self.venue_time_ms - FIRST_HISTORY_MS
                if not (page.has_next and found) or found[-1] <= int(cursor or 0) or is_old:
                    break
                params["fromId"] = str(found[-1])
            else:
                if not is_first:
                    self._emit(Notice("old_trades_unread", f"only {len(rows)} were read"))
        finally:
            new = [r for r in rows if not 0 < (_whole(r, "blockTradeId") or 0) < int(cursor or 0)]
            self._each(reversed(new), self._on_trade_row, must_be_whole=False)
        return str(max(ids)) if ids else cursor

    def _list_rfqs(self) -> Flow[set[str]]:
        params = {"role": "MAKER", "state": "OPEN"}
        listing = yield from self._read(f"{BLOCK_TRADE}rfqList/v1", params, _RfqList)
        listed = set()

        def take(row: Any) -> None:
            listed.add((rfq := model.record(row, model.Rfq)).request_id)
            self._on_rfq(rfq)

        rows = sorted(listing.rfq_list, key=lambda row: _whole(row, "createTime") or 0)
        self._each(rows, take, must_be_whole=False)
        return listed

    def _read_settlements(self, expired: list[Contract]) -> Flow[dict[str, Settlement]]:
        params = {"startTime": min(each.expiry_ms or 0 for each in expired), "pageSize": 50}
        found = {}

        def take(row: Any) -> None:
            exercise = convert(row, _Exercise)
            fee, quantity = exercise.fees or Decimal(0), _position(row).quantity or None
            found[exercise.symbol] = Settlement(exercise.exercise_price, fee, quantity)

        for number in range(1, MAX_SETTLEMENT_PAGES):
            path = "/open/settle/exercise/history/v1"
            page = yield from self._read(path, params | {"page": number}, _Page)
            self._each(page.rows or (), take, must_be_whole=False)
            if not page.has_next:
                break
        return found

    def _read(self, path: str, params: dict[str, Any], kind: type[T]) -> Flow[T]:
        for _ in range(TRIES_AFTER_429):  # where it stands, so that paging keeps its progress
            if (wait := self._budget.pause_left) > LONGEST_WAIT_IN_A_READ:
                raise ReadFailed(f"{path}: the venue asked us to wait {wait:.0f} s")
            if "getInstruments" not in path or wait > 0:  # that one is public, and asked for rarely
                yield from self._budget.wait_for(Need.READ)
                self._budget.spend(Need.READ)
            reply = yield from self._call("GET", path, params)
            if reply.code != codes.TOO_FREQUENT:
                break
        if reply.code != 0:
            raise (_NoSuchRoute if reply.code in codes.NO_SUCH_ROUTE else ReadFailed)(
                f"{path}: {reply}"
            )
        try:
            return convert(reply.data, kind)
        except DecodeError as error:
            raise ReadFailed(f"{path}: {error}") from None

    def _call(
        self, method: str, path: str, params: dict[str, Any], *, as_form: bool = False
    ) -> Flow[Reply]:
        request = signed_request(
            self._credentials, method, path, params, self.venue_time_ms, as_form=as_form
        )
        url = self._api_url + request.target
        http = yield from self._scheduler.http(method, url, request.headers, request.body)
        try:
            reply = convert(load(http.body), Reply)
        except DecodeError:
            reply = Reply(None, f"{describe_reply(http)}, with no readable reply")
        if http.status == 429:
            reply = Reply(codes.TOO_FREQUENT, describe_reply(http))
        elif http.status == 404 and method == "GET":
            reply = Reply(404, "not found")
        elif http.status >= 500 or reply.code in codes.OUTCOME_UNKNOWN:
            reply = Reply(None, f"{http.problem}: {reply}")
        is_failed_cancel = "cancel" in path and reply.code not in (0, *codes.NOT_OPEN)
        if method == "POST" and (reply.code is None or is_failed_cancel):
            self._emit(
                VenueError(str(reply.code or http.status), self._quote_text(f"{path}: {reply}"))
            )
        turned_away = reply.code is None and 300 <= http.status < 500  # by a gateway
        if reply.code == codes.TOO_FREQUENT or turned_away or http.retry_after:
            default = WAIT_IF_TURNED_AWAY if turned_away else RETRY_AFTER
            wait = retry_after_seconds(http.retry_after, self.venue_time_ms, default)
            if turned_away and "create" in path:
                self._turn_away(self._quote_text(f"Coincall refuses our quotes: {reply}"), wait)
            else:
                self._budget.pause(wait)
        elif reply.code in codes.BAD_TIMESTAMP and path != "/time":
            yield from self._prepare()
        elif reply.code in codes.FATAL:
            self._give_up(f"Coincall says {self._quote_text(reply)}: {codes.FATAL[reply.code]}")
        return reply

    def _turn_away(self, why: str | None, seconds: float = 0.0) -> None:
        self._turned_away = why
        self._on_change()
        if why:
            self._scheduler.after("try again", seconds, lambda: self._turn_away(None))

    # Hooks.

    def _on_rfq(self, rfq: model.Rfq) -> None:
        raise NotImplementedError

    def _on_quote(self, quote: model.Quote) -> None:
        raise NotImplementedError

    def _on_trade_row(self, row: Any) -> None:
        raise NotImplementedError


def _position(row: Any) -> Listed:
    """Its `qty` is taken to have no sign; one that has must agree with its side."""
    listed = listed_position(row, "symbol", "qty", "avgPrice", "markPrice")
    if not (size := listed.quantity):
        return listed
    side = _whole(row, "tradeSide")
    signed = (
        size.copy_abs().copy_negate() if side == 2 else size if side == 1 and size > 0 else None
    )
    return structs.replace(listed, quantity=signed)


def _whole(row: Any, key: str) -> int | None:
    text = str(row.get(key)) if isinstance(row, dict) else ""
    return int(text) if text.isascii() and text.isdigit() and len(text) < 40 else None
