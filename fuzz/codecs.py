"""Targets for the binary layouts, the signers, WebSocket framing and deep JSON."""

import base64
import json
import re
from decimal import Decimal
from uuid import UUID

import msgspec
from eth_account import Account
from eth_account.messages import encode_defunct
from websockets.utils import accept_key
from wsproto.connection import Connection, ConnectionType
from wsproto.events import BytesMessage, Ping, Pong, TextMessage

from fuzz import naive
from fuzz.source import Source, require
from quotewire import DecodeError, Ended, Framing, Opened, UsageError, longshot
from quotewire._core.json import MAX_DEPTH, dump, load
from quotewire.longshot._order import signed_body
from quotewire.signing import PresignedSigner, Signer

KEY = bytes.fromhex("42" * 32)
SIGNER = Signer(KEY)
CURVE_ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141


def _recover(message: bytes, signature: bytes) -> str:
    return str(Account.recover_message(encode_defunct(message), signature=signature))


def rfq_bytes(source: Source) -> bytes:
    """Valid, but for at most a byte or two."""
    version = source.pick((1, 2))
    count = 1 + source.below(7 + version)
    data = source.take(16) + source.number(64).to_bytes(8, "little")
    data += source.number(64).to_bytes(8, "little")
    data += bytes([1, source.below(6), 0, 0]) + source.take(20) if source.rarely(2) else bytes(24)
    data += bytes([source.pick((1, 2)), count, 2 * (version - 1)]) + bytes(5)
    for index in range(count):
        data += source.number(64).to_bytes(8, "little") + source.number(64).to_bytes(8, "little")
        if source.rarely(4):
            data += bytes([version, source.below(2), index]) + bytes(5)
        else:
            data += bytes([0, source.below(2), index, source.below(5)])
            data += source.pick((60, 300, 900, 3600, 14400, 86400)).to_bytes(4, "little")
    spoilt = bytearray(data.ljust(232 + 24 * version, b"\0"))
    while source.rarely(2):
        edges = (
            (56, 0),
            (56, 3),
            (57, 0),
            (57, 9),
            (57, 10),
            (58, 1),
            (58, 2),
            (80, 1),
            (80, 2),
            (81, 2),
            (83, 5),
        )
        at, value = (
            source.pick(edges) if source.rarely(2) else (source.below(len(data)), source.below(256))
        )
        spoilt[at] = value
    return source.damage(bytes(spoilt)) if source.rarely(20) else bytes(spoilt)


def rfq(source: Source) -> None:
    data = rfq_bytes(source)
    try:
        decoded = longshot.decode_rfq(naive.to_text(data))
    except DecodeError:
        return require(naive.rfq(data) is None, "a valid RFQ was refused")
    require(json.loads(dump(decoded)) == naive.rfq(data), "the two decoders disagree")
    again = longshot.encode_rfq(decoded, 1 if len(data) == 256 else 2)
    return require(
        naive.rfq(naive.from_text(again)) == naive.rfq(data), "the round trip changed it"
    )


def quote(source: Source) -> None:
    version, request_id = source.pick((1, 2)), UUID(bytes=source.take(16))
    odds = source.number(32) if source.rarely(4) else 10_001 + source.below(9_990_000)
    terms = longshot.Quote(odds, source.number(64))
    client_id = UUID(int=source.number(128) | 1) if version == 2 and source.rarely(2) else None
    valid = naive.venue_would_accept(terms.odds, terms.max_fill_micros, 2**64 - 1)
    try:
        data = naive.from_text(longshot.encode_quote(request_id, terms, SIGNER, version, client_id))
    except UsageError:
        return require(not valid, "valid terms were refused")
    require(valid, "terms that the venue would refuse were signed")
    require(_recover(data[:-65], data[-65:]) == SIGNER.address, "the signature does not recover")
    expected = {
        "request_id": request_id,
        **msgspec.structs.asdict(terms),
        "client_quote_id": client_id,
    }
    require(naive.quote(data) == msgspec.to_builtins(expected), "the quote was encoded wrongly")
    data = source.damage(data) if source.rarely(2) else data
    try:
        read = longshot.decode_quote(naive.to_text(data))
    except DecodeError:
        return require(naive.quote(data) is None, "a valid quote was refused")
    found = {"request_id": read.request_id, **msgspec.structs.asdict(read.quote)}
    found["client_quote_id"] = read.client_quote_id
    return require(naive.quote(data) == msgspec.to_builtins(found), "the two decoders disagree")


def order(source: Source) -> None:
    version, wager, odds = (
        source.pick((1, 2)),
        499_999 + source.number(64),
        10_000 + source.number(24),
    )
    legs = tuple(
        longshot.OrderLeg(
            source.number(64) + (not source.rarely(20)), source.pick(list(longshot.Direction))
        )
        for _ in range(source.pick((1, 2, 3, 8, 9, 10, 0)))
    )
    flags = source.rarely(2), source.rarely(4)
    wanted = longshot.Order(wager, odds, legs, source.pick(list(longshot.OrderType)), *flags)
    valid = (
        wager >= 500_000
        and 10_001 <= odds <= 10_000_000
        and wager * odds <= (2**64 - 1) * 10_000
        and 1 <= len(legs) <= 7 + version
        and all(leg.market not in (0, 2**64) for leg in legs)
        and (version == 2 or not wanted.use_app_tokens)
    )
    try:
        text = dump(signed_body(wanted, SIGNER, source.number(64), source.number(64), version))
    except UsageError:
        return require(not valid, "a valid order was refused")
    body = json.loads(text, parse_float=Decimal)
    require(valid, "an invalid order was signed")
    require(body["order"]["min_odds"] * 10_000 == odds, "the odds changed on the way")
    signature = base64.b64decode(body["order"]["signature"], validate=True)
    return require(
        _recover(naive.order_bytes(body), signature) == SIGNER.address, "wrong bytes signed"
    )


def signers(source: Source) -> None:
    key = (source.number(256) % (CURVE_ORDER - 1) + 1).to_bytes(32)
    plain, presigned, nonces = Signer(key), PresignedSigner(key, pool_size=2), set()
    account = Account.from_key(key)
    require(plain.address == account.address, "wrong address")
    for _ in range(3):
        edges = (
            source.number(256),
            0,
            1,
            CURVE_ORDER - 1,
            CURVE_ORDER,
            CURVE_ORDER + 1,
            2**256 - 1,
        )
        digest = source.pick(edges).to_bytes(32)
        expected = bytes(account.unsafe_sign_hash(digest).signature)
        require(plain.sign(digest) == expected, "not what eth-account signs")
        if not source.rarely(4):
            presigned.refill()
        signature = presigned.sign(digest)
        require(
            Account._recover_hash(digest, signature=signature) == account.address, "no recovery"
        )
        require(int.from_bytes(signature[32:64]) <= CURVE_ORDER // 2, "a high s")
        if signature != expected:
            require(signature[:32] not in nonces, "an r was used twice")
            nonces.add(signature[:32])
    require(presigned.self_check_passed, "presigning failed its own check")


def websocket(source: Source) -> None:
    """The far end is wsproto, a different implementation."""
    client, server = Framing("ws://fuzz.invalid/"), Connection(ConnectionType.SERVER)
    [key] = re.findall(r"Key: (\S+)", client.outgoing().decode())
    head = "HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    head += f"Sec-WebSocket-Accept: {accept_key(key)}"
    stream, sent, pings = f"{head}\r\n\r\n".encode(), list[str | bytes](), 0
    for _ in range(source.below(6)):
        text = source.pick("a\u00e9\x81") * source.pick(
            (source.below(300), 0, 1, 125, 126, 65_535, 65_536)
        )
        cut = source.below(len(text) + 1)
        if source.rarely():
            stream += server.send(BytesMessage(data := source.take(source.below(200))))
            sent.append(data)
            continue
        parts = (text[:cut], text[cut:]) if source.rarely(4) else (text,)
        for number, part in enumerate(parts, 1):
            if source.rarely():
                stream, pings = stream + server.send(Ping(b"\x81\x01")), pings + 1
            stream += server.send(TextMessage(part, message_finished=number == len(parts)))
        sent.append(text)
    if damaged := source.rarely(3):
        stream = source.damage(stream)

    whole = _feed(_twin_of(client), [stream])
    cuts = sorted(source.below(len(stream) + 1) for _ in range(source.below(6)))
    pieces = [stream[a:b] for a, b in zip([0, *cuts], [*cuts, len(stream)], strict=True)]
    received = _feed(client, pieces)
    require(received == whole, "where the bytes were split made a difference")
    if not damaged:
        require(received == ["opened", *sent], "messages were lost or changed")
        texts = [message for message in sent if isinstance(message, str)]
        server.receive_data(client.outgoing() + b"".join(map(client.send, texts)))
        events = list(server.events())
        require(sum(isinstance(event, Pong) for event in events) == pings, "a ping went unanswered")
        require([e.data for e in events if isinstance(e, TextMessage)] == texts, "sent wrongly")
    ended = "ended" in received[-1:] or any(isinstance(item, Ended) for item in client.feed(b""))
    require(ended, "the end of the stream was not reported")


def _twin_of(client: Framing) -> Framing:
    twin = Framing("ws://fuzz.invalid/")
    twin._protocol.key = client._protocol.key
    return twin


def _feed(client: Framing, pieces: list[bytes]) -> list[str | bytes]:
    items = [item for piece in pieces if piece for item in client.feed(piece)]
    return [
        "opened" if isinstance(i, Opened) else "ended" if isinstance(i, Ended) else i for i in items
    ]


def nesting(source: Source) -> None:
    """Near the limit, among strings that look like structure."""
    depth, text = MAX_DEPTH - 2 + source.below(5), "0"
    for _ in range(depth):
        word = json.dumps(source.pick(("", "]]", "[{", '"', "\\", '\\"}')))
        text = source.pick((f"[{word},{text}]", f"{{{word}:{text}}}"))
    try:
        require(load(text) == json.loads(text) and depth <= MAX_DEPTH, "deep JSON was parsed")
    except DecodeError:
        require(depth > MAX_DEPTH, "shallow JSON was refused")
