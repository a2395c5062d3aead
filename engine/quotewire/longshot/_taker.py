"""The Longshot taker: sends orders over HTTP and follows them to a final status."""

from base64 import b64encode
from collections.abc import Callable
from random import Random
from typing import Any
from urllib.parse import quote as escape
from urllib.parse import urlencode

from msgspec import structs

from quotewire._core.actions import Action, Event, HttpReply, Now
from quotewire._core.backoff import Backoff, retry_after_seconds
from quotewire._core.errors import DecodeError, UsageError
from quotewire._core.json import dump, load
from quotewire._core.machine import JobFailed, JobResult, Machine
from quotewire._core.refusal import describe_reply
from quotewire._core.scheduler import Flow
from quotewire.events import OrderUnknown
from quotewire.longshot._codec import layout_of
from quotewire.longshot._model import FINAL_RFQ_STATUSES
from quotewire.longshot._order import Order, OrderLeg, Window, legs_json, signed_body
from quotewire.signing import Signer

ORDER_LIFETIME_MS = 60_000
POLL_EVERY = 0.25
READ_ATTEMPTS = 3
MAX_MARKET_PAGES = 200


class _NotFound(JobFailed):
    pass


class LoggedIn(Event, frozen=True):
    address: str
    user_id: str


class OrderPrepared(Event, frozen=True):
    """The order with its markets looked up. Nothing is signed yet."""

    order: Order


class OrderSubmitted(Event, frozen=True):
    request_id: str


class Taker(Machine):
    """Each method starts a job, which ends in `TakerDone`, `TakerFailed` or `OrderUnknown`.

    With `version=None` the first job asks the API which version it is. `patience` bounds, in
    seconds, how long an order is resent and polled.
    """

    def __init__(
        self,
        api_url: str,
        signer: Signer | None,
        *,
        version: int | None = None,
        domain: str = "longshot.xyz",
        patience: float = 30.0,
        rng: Random | None = None,
    ) -> None:
        super().__init__()
        self._api_url = api_url.rstrip("/")
        self._signer = signer
        self._version = None if version is None else layout_of(version).version
        self._domain = domain
        self._patience = patience
        self._rng = rng or Random()
        # Owes nothing to the clock, and stays exact in any JSON parser.
        self._nonce = self._rng.getrandbits(52)
        self._token: str | None = None
        self._in_flight: dict[object, OrderUnknown] = {}

    def login(self, now: Now) -> list[Action]:
        return self._begin_job("login", self._login(), now)

    def prepare(self, order: Order, now: Now) -> list[Action]:
        """Check an order and look up its markets, without signing it."""
        order.check(self._version or 2)
        return self._begin_job("prepare", self._preview(order), now)

    def submit(self, order: Order, now: Now) -> list[Action]:
        order.check(self._version or 2)
        return self._begin_job("submit", self._submit(order), now)

    def estimate(self, order: Order, now: Now) -> list[Action]:
        order.check(2)
        return self._begin_job("estimate", self._estimate(order), now)

    def follow(self, request_id: str, now: Now) -> list[Action]:
        """Poll an earlier order to its final status."""
        doubt = OrderUnknown("", request_id, self._wallet().address, None, None)
        flow = self._poll(request_id, {}, doubt, now.monotonic + self._patience)
        return self._begin_job("follow", self._in_doubt(doubt, flow), now)

    def cancel(self, request_id: str, now: Now) -> list[Action]:
        """The reply's `cancelled` says whether it worked."""
        doubt = OrderUnknown(
            "", request_id, self._signer.address if self._signer else "", None, None
        )
        flow = self._fetch("POST", f"{_path_of(request_id)}/cancel")
        return self._begin_job("cancel", self._in_doubt(doubt, flow), now)

    def list_markets(self, now: Now, market_type: str | None = None) -> list[Action]:
        """List the open mention (v1) or event (v2) markets, as the reply's `markets`."""
        return self._begin_job("list_markets", self._list_markets(market_type), now)

    def _on_start(self) -> None:
        """There is no connection to open."""

    def _on_stop(self) -> None:
        for doubt in self._in_flight.values():
            self._emit(structs.replace(doubt, reason="stopped before the order was final"))
        self._finish()

    def _wallet(self) -> Signer:
        if self._signer is None:
            raise UsageError("this needs a login, and so the taker's key (TAKER_PRIVATE_KEY)")
        return self._signer

    # Jobs.

    def _in_doubt(self, doubt: OrderUnknown, flow: Flow[JobResult]) -> Flow[JobResult]:
        """A job about an earlier order. If it is stopped, that order may have traded."""
        self._in_flight[flow] = doubt
        try:
            return (yield from flow)
        finally:
            del self._in_flight[flow]

    def _login(self) -> Flow[dict[str, Any]]:
        signer = self._wallet()
        version = yield from self._detect_version()

        def body() -> dict[str, Any]:  # signed afresh for each attempt, as it goes stale
            address, millis = signer.address, self.now.wall_ms
            fields: dict[str, Any]
            if version == 1:
                text = f"Sign in to longshot.xyz\n\nAddress: {address}\nTimestamp: {millis}"
                fields = {"message": text}
            else:
                text = (
                    f"Longshot Wallet Authentication\n\nVersion: 1\nDomain: {self._domain}\n"
                    f"Auth Address: {address}\nTimestamp: {millis}"
                )
                fields = {"signed_at_ms": millis}
            signature = b64encode(signer.sign_message(text.encode())).decode()
            return {"address": address, **fields, "signature": signature}

        self._token = None
        reply = yield from self._retry(lambda: self._send("POST", "/v1/auth/wallet", body()))
        account = self._object(reply, "login")
        token = account.get("session_token")
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            raise JobFailed("login: the reply has no session_token")
        self._keep_secret(token)
        expected = str(account.get("auth_wallet_address") or signer.address)
        if expected.lower() != signer.address.lower():
            raise JobFailed(f"login: this account must sign as {expected}, not {signer.address}")
        self._token = token
        event = LoggedIn(signer.address, self._quote_text(account.get("user_id")))
        self._emit(event)
        return structs.asdict(event)

    def _preview(self, order: Order) -> Flow[dict[str, Any]]:
        order = yield from self._prepare(order)
        return structs.asdict(order) | {"legs": legs_json(order), "status": "not_sent"}

    def _prepare(self, order: Order) -> Flow[Order]:
        legs = []
        for leg in order.legs:
            market = leg.market
            if isinstance(market, Window):
                market = yield from self._look_up(market)
            legs.append(OrderLeg(market, leg.direction))
        order = structs.replace(order, legs=tuple(legs))
        order.check(self._version or 2)
        self._emit(OrderPrepared(order))
        return order

    def _look_up(self, window: Window) -> Flow[int]:
        version = yield from self._detect_version()
        route = "/v1/markets/current" if version == 1 else "/v1/price-markets/current"
        query = urlencode({"asset": window.asset.name, "duration_secs": window.duration_secs})
        reply = yield from self._fetch("GET", f"{route}?{query}", public=version == 2)
        market = reply.get("market")
        digits = str(market.get("market_id")) if isinstance(market, dict) else ""
        if not (digits.isascii() and digits.isdigit() and len(digits) <= 20):
            raise JobFailed(f"the venue named no current market for {query}")
        return int(digits)

    def _estimate(self, order: Order) -> Flow[dict[str, Any]]:
        if (yield from self._detect_version()) == 1:
            raise JobFailed("estimates exist only in wire version 2")
        order = yield from self._prepare(order)
        body = {
            "wager_micros": order.wager_micros,
            "legs": legs_json(order),
            "shield_on": order.shield_on,
        }
        anonymous = self._signer is None  # a caller who is signed in gets their own prices
        return (yield from self._fetch("POST", "/v1/rfq/estimate", body, public=anonymous))

    def _list_markets(self, market_type: str | None) -> Flow[dict[str, Any]]:
        version = yield from self._detect_version()
        route, query = "/v1/mention-markets", {}
        if version == 2:
            route, query = "/v1/markets", {"trading_channel": "rfq", "statuses": "OPEN"}
            query |= {"limit": "500"} | ({"market_type": market_type} if market_type else {})
        markets: list[Any] = []
        for _ in range(MAX_MARKET_PAGES):
            path = f"{route}?{urlencode(query)}".rstrip("?")
            page = yield from self._fetch("GET", path, public=version == 2)
            if not isinstance(page.get("markets"), list):
                raise JobFailed(f"{route}: the reply has no list of markets")
            markets += page["markets"]
            if not page.get("next_cursor"):
                return {"markets": markets}
            query["cursor"] = str(page["next_cursor"])
        raise JobFailed(f"{route}: the list does not end")

    def _submit(self, order: Order) -> Flow[JobResult]:
        signer = self._wallet()
        version = yield from self._detect_version()
        order.check(version)
        order = yield from self._prepare(order)
        if self._token is None:
            yield from self._login()
        # The only place an order is signed. The venue treats the same bytes as the same order.
        self._nonce += 1
        nonce, expires_at_ms = self._nonce, self.now.wall_ms + ORDER_LIFETIME_MS
        body = signed_body(order, signer, nonce, expires_at_ms, version)
        self._in_flight[nonce] = OrderUnknown("", None, signer.address, nonce, expires_at_ms)
        try:
            return (yield from self._deliver(body, nonce, self.now.monotonic + self._patience))
        finally:
            del self._in_flight[nonce]

    def _deliver(self, body: dict[str, Any], nonce: int, deadline: float) -> Flow[JobResult]:
        backoff = Backoff(self._rng)
        may_have_landed = logged_in_again = False
        while True:
            reply = yield from self._send("POST", "/v1/rfq", body)
            try:
                state = self._object(reply, "order")
                if isinstance(request_id := state.get("request_id"), str) and request_id:
                    break
                raise JobFailed("order: the reply has no request_id")
            except JobFailed as failure:
                problem = failure
            refused = 400 <= reply.status < 500 and reply.status != 408
            may_have_landed |= not refused
            wait = backoff.next_wait(self._wait_asked(reply))
            if reply.status == 401 and not logged_in_again:
                logged_in_again = True
                try:
                    yield from self._login()
                    continue
                except JobFailed as failure:
                    problem = failure
            elif (reply.status == 429 or not refused) and self.now.monotonic + wait < deadline:
                yield from self._scheduler.sleep(wait)
                continue
            if may_have_landed:
                return structs.replace(self._in_flight[nonce], reason=self._quote_text(problem))
            raise problem
        shown = self._quote_text(request_id)
        doubt = self._in_flight[nonce] = structs.replace(self._in_flight[nonce], request_id=shown)
        self._emit(OrderSubmitted(shown))
        return (yield from self._poll(request_id, state, doubt, deadline))

    def _poll(
        self, request_id: str, state: dict[str, Any], doubt: OrderUnknown, deadline: float
    ) -> Flow[JobResult]:
        problem = "no final status in time"
        while state.get("status") not in FINAL_RFQ_STATUSES:
            if self.now.monotonic >= deadline:
                return structs.replace(doubt, reason=self._quote_text(problem))
            yield from self._scheduler.sleep(POLL_EVERY)
            try:
                state = yield from self._fetch("GET", _path_of(request_id))
                problem = f"the status is still {state.get('status')}"
            except JobFailed as failure:
                problem = str(failure)
                # Our own order has just been given this id, so there a 404 is only a lag.
                if isinstance(failure, _NotFound) and doubt.nonce is None and self._token:
                    raise JobFailed(f"{doubt.user} has no order with this id: {failure}") from None
                if self._token is None:  # the login itself failed; more tries would earn a ban
                    deadline = 0
                yield from self._scheduler.sleep(1)
        return state

    # HTTP.

    def _detect_version(self) -> Flow[int]:
        # Only v2 has this route. It can answer 404 too, but not when the query is missing.
        for query in ("?asset=BTC&duration_secs=300", ""):
            if self._version is None:
                path = f"/v1/price-markets/current{query}"
                reply = yield from self._retry(lambda: self._send("GET", path))  # noqa: B023
                if reply.status in (200, 400, 422):
                    self._version = 2
                elif reply.status not in (401, 403, 404, 405):
                    raise JobFailed(
                        f"cannot reach the API at {self._api_url}: {describe_reply(reply)}"
                    )
        self._version = self._version or 1
        return self._version

    def _fetch(
        self, method: str, path: str, body: object = None, *, public: bool = False
    ) -> Flow[dict[str, Any]]:
        """A request that is safe to repeat."""
        if not public and self._token is None:
            yield from self._login()
        reply = yield from self._retry(lambda: self._send(method, path, body))
        if reply.status == 401:
            yield from self._login()
            reply = yield from self._retry(lambda: self._send(method, path, body))
            if reply.status == 401:
                self._token = None
        return self._object(reply, path.partition("?")[0])

    def _retry(self, attempt: Callable[[], Flow[HttpReply]]) -> Flow[HttpReply]:
        backoff = Backoff(self._rng)
        reply = yield from attempt()
        for _ in range(READ_ATTEMPTS - 1):
            wait = backoff.next_wait(self._wait_asked(reply))
            if (0 < reply.status < 500 and reply.status != 429) or wait > self._patience:
                break
            yield from self._scheduler.sleep(wait)
            reply = yield from attempt()
        return reply

    def _send(self, method: str, path: str, body: object = None) -> Flow[HttpReply]:
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        if body is not None:
            headers["Content-Type"] = "application/json"
        content = b"" if body is None else dump(body).encode()
        return self._scheduler.http(method, self._api_url + path, headers, content)

    def _wait_asked(self, reply: HttpReply) -> float:
        return retry_after_seconds(reply.retry_after, self.now.wall_ms, float(reply.status == 429))

    def _object(self, reply: HttpReply, what: str) -> dict[str, Any]:
        try:
            value = load(reply.body)
        except DecodeError:
            value = None
        if isinstance(value, list) and what == "/v1/mention-markets":  # its shape is unpublished
            value = {"markets": value}
        if not 200 <= reply.status < 300:
            failure = _NotFound if reply.status in (400, 404) else JobFailed
            raise failure(f"{what}: {describe_reply(reply)}")
        if not isinstance(value, dict):
            body = "a body that is not a JSON object" if reply.body else "an empty body"
            raise JobFailed(f"{what}: {reply.problem} with {body}")
        return value


def _path_of(request_id: str) -> str:
    return f"/v1/rfq/{escape(request_id, safe='')}"
