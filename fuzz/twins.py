"""Each byte kernel, compiled and in Python, against the other and against a plain reference."""

import base64
import importlib
import importlib.util
import mmap
import struct
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

from coincurve import PublicKey
from coincurve._libsecp256k1 import ffi, lib
from coincurve.context import GLOBAL_CONTEXT
from eth_utils.crypto import keccak
from wsproto.connection import Connection, ConnectionType
from wsproto.events import TextMessage

from fuzz import naive
from fuzz.codecs import CURVE_ORDER, rfq_bytes
from fuzz.source import Source, require
from quotewire import DecodeError
from quotewire.longshot import _layout
from quotewire.signing._pool import OPERATIONS

KERNELS = {
    "masking": "quotewire._core.masking",
    "keccak": "quotewire.signing._keccak",
    "scalars": "quotewire.signing._scalars",
    "longshot": "quotewire.longshot._kernels",
    "record": "quotewire_runtime._venues.longshot.record",
}
_ODD_LETTERS = '=-_ \n\0"\\\x7f\x80\xff\u0100\u4141\U0001f600\ud800@[`{:.'


@cache
def twins_of(kernel: str) -> tuple[ModuleType, ModuleType]:
    """The one in use, and the Python one loaded afresh. In a pure build both are Python."""
    package, _, stem = (name := KERNELS[kernel]).rpartition(".")
    source = Path(importlib.import_module(package).__path__[0], f"{stem}.py")
    spec = importlib.util.spec_from_file_location(f"{name}_in_python", source)
    if spec is None or spec.loader is None:
        raise ImportError(name)
    spec.loader.exec_module(python := importlib.util.module_from_spec(spec))
    return importlib.import_module(name), python


def _agreed(outcomes: list[Any], what: str) -> Any:
    require(outcomes[0] == outcomes[1], f"the twins disagree on {what}")
    return outcomes[0]


def _or_refusal(function: Callable[..., object], *args: object) -> object:
    try:
        return function(*args)
    except (DecodeError, UnicodeEncodeError) as error:
        return type(error), str(error)


def masking(source: Source) -> None:
    size = source.pick((source.below(300), 0, 125, 126, 127, 65_535, 65_536))
    text = "".join(source.pick("az" + _ODD_LETTERS) for _ in range(source.below(4))) + "x" * size
    text, mask = text[: size or None], source.take(4)
    frames = [_or_refusal(twin.text_frame, text, mask) for twin in twins_of("masking")]
    if isinstance(frame := _agreed(frames, "a frame"), bytes):
        (server := Connection(ConnectionType.SERVER)).receive_data(frame)
        require(list(server.events()) == [TextMessage(text)], "wsproto reads another message")
    elif frame is None:
        require(len(text.encode()) >= 65_536, "a short message got no frame")


def hashing(source: Source) -> None:
    prefix = source.take(source.below(136))
    size = source.pick((135 - len(prefix), source.below(136 - len(prefix))))
    hashers = [twin.PrefixedKeccak(prefix, size) for twin in twins_of("keccak")]
    for _ in range(2):  # the first must leave nothing behind
        message = source.take(size)
        digest = _agreed([hasher.digest(message) for hasher in hashers], "a digest")
        require(digest == keccak(prefix + message), "not Keccak-256")
    data = (prefix + b"\x80").ljust(136, b"q") * 4
    data = data[: source.pick((0, 135, 136, 137, 272, source.below(len(data))))]
    digest = _agreed([twin.keccak256(data) for twin in twins_of("keccak")], "a digest")
    require(digest == keccak(data), "not Keccak-256, at this length")


def scalars(source: Source) -> None:
    def number() -> int:
        edges = (0, 1, CURVE_ORDER // 2, CURVE_ORDER // 2 + 1, CURVE_ORDER - 1, CURVE_ORDER)
        return source.pick((*edges, 2**256 - 1)) if source.rarely(3) else source.number(256)

    a, c, z, at = number(), number(), number(), 128 * source.below(2)
    digest = source.damage(z.to_bytes(32)) if source.rarely(20) else z.to_bytes(32)
    entry = source.take(32) + a.to_bytes(32) + bytes([source.pick((27, 28))]) + bytes(31)
    entry += c.to_bytes(32)

    def after(twin: ModuleType, step: Callable[[Any], object]) -> tuple[object, bytes]:
        memory = mmap.mmap(-1, 256)
        memory[:] = (bytes([7]) * at + entry).ljust(256, bytes([7]))
        outcome = step(twin.Scalars(memory, ffi, lib, GLOBAL_CONTEXT.ctx, OPERATIONS))
        require(memory[128 - at : 256 - at] == bytes([7]) * 128, "another entry was touched")
        return outcome, memory[at : at + 128]

    def both(step: Callable[[Any], object], what: str) -> Any:
        return _agreed([after(twin, step) for twin in twins_of("scalars")], what)

    ok, left = both(lambda each: each.multiply(at, at + 32, at + 96), "a product")
    require(ok == (0 < a < CURVE_ORDER and 0 < c < CURVE_ORDER), "a range was misjudged")
    require(not ok or left[:32] == (a * c % CURVE_ORDER).to_bytes(32), "a wrong product")
    require(both(lambda each: each.copy(at, at + 96), "a copy")[1][:32] == entry[96:], "no copy")

    ok, left = both(lambda each: each.add_point(at), "a point")
    require(ok == (0 < a < CURVE_ORDER), "a nonce's range was misjudged")
    if ok:
        x, y = PublicKey.from_valid_secret(a.to_bytes(32)).point()
        require(left[:65] == x.to_bytes(32) + entry[32:64] + bytes([27 + y % 2]), "a wrong point")

    signature, left = both(lambda each: each.spend(at, digest), "a signature")
    require(left == bytes(128), "a spent entry was not wiped")
    z = int.from_bytes(digest) if len(digest) == 32 else 0
    s = (a * z + c) % CURVE_ORDER
    if 0 < a < CURVE_ORDER and 0 < z < CURVE_ORDER and c < CURVE_ORDER and s:
        low, v = (s, entry[64]) if s <= CURVE_ORDER // 2 else (CURVE_ORDER - s, 55 - entry[64])
        require(signature == entry[:32] + low.to_bytes(32) + bytes([v]), "a wrong signature")
    else:
        require(signature is None, "it signed with a value that is out of range")


@cache
def _readers(version: int) -> list[Any]:
    """They last, so that their memories fill, collide and are cleared."""
    layout = _layout.LAYOUTS[version]
    rules = (layout._read_shape, _layout._read_taker, layout._read_leg)
    return [twin.RfqReader(layout.max_legs, *rules) for twin in twins_of("longshot")]


def reading(source: Source) -> None:
    raw = rfq_bytes(source)
    version = 1 + (len(raw) > 256) if not source.rarely(20) else source.pick((1, 2))
    readers, fits = _readers(version), len(raw) == _layout.LAYOUTS[version].rfq_size
    text = usual = f'{{"type":"rfq","data":"{naive.to_text(raw)}"}}'
    while source.rarely(3):
        at = source.pick((source.below(len(text)), 0, 21, 22, -1, -2, -3, -4)) % len(text)
        letters = source.pick((source.pick(_ODD_LETTERS), chr(source.below(128)), "=="))
        text = text[:at] + letters + text[at + len(letters) - source.rarely() :]
    read = _agreed([_or_refusal(reader.read_frame, text) for reader in readers], "a frame")
    if read is not None:
        decoded = _agreed([reader.raw for reader in readers], "its bytes")
        require(decoded == base64.b64decode(text[22:-2] + "==", validate=True), "wrong bytes")
    if fits:
        buffer = source.pick((raw, bytearray(raw), memoryview(b"?" + raw)[1:]))
        direct = _agreed([_or_refusal(reader.read, buffer) for reader in readers], "a buffer")
        require(text != usual or read == direct, "a frame and its bytes read differently")
        require(isinstance(direct, tuple) == (naive.rfq(raw) is None), "a wrong verdict")


def writing(source: Source) -> None:
    rfq, client_id = source.take(source.pick((16, 256, 280))), source.take(source.pick((0, 16)))
    odds, fill, at_ms = source.number(32), source.number(64), source.number(64)
    kernels = twins_of("longshot")
    terms = _agreed([twin.pack_terms(rfq, odds, fill, client_id) for twin in kernels], "terms")
    numbers = odds.to_bytes(4, "little") + fill.to_bytes(8, "little")
    require(terms == rfq[:16] + numbers + client_id + bytes(4), "wrong terms")

    quote = terms + source.take(source.pick((65, source.below(70))))
    frame = _agreed([twin.quote_frame(quote) for twin in kernels], "a quote's frame")
    require(frame == f'{{"type":"quote","data":"{naive.to_text(quote)}"}}', "a wrong frame")

    def stored(twin: ModuleType, at: int) -> bytes | None:
        slots = bytearray(b"\xaa" * 400)
        try:
            twin.write_record(slots, at, odds, fill, at_ms, rfq)
        except (ValueError, struct.error):
            return None
        return bytes(slots)

    at = source.pick((source.below(98), 97, 98, 400, 2**40))
    slots = _agreed(list(map(partial(stored, at=at), twins_of("record"))), "a record")
    record = numbers + at_ms.to_bytes(8, "little") + len(rfq).to_bytes(2, "little")
    record += rfq.ljust(281, b"\0")
    expected = (b"\xaa" * at + record).ljust(400, b"\xaa") if at < 98 else None
    require(slots == expected, "a wrong record")


TARGETS: dict[str, Callable[[Source], None]] = {
    f"twins-{target.__name__}": target for target in (masking, hashing, scalars, reading, writing)
}
