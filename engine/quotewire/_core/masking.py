"""A byte kernel. Its twin is `masking.pyx`, and `fuzz/twins.py` holds the two together."""

import struct

from websockets.frames import apply_mask  # type: ignore[attr-defined]

_SHORT_HEAD, _LONG_HEAD = struct.Struct("!BB").pack, struct.Struct("!BBH").pack


def text_frame(text: str, mask: bytes) -> bytes | None:
    """A client's frame for one whole message. None if that has 64 KiB or more."""
    payload = text.encode()
    if (size := len(payload)) >= 65_536:
        return None
    head = _SHORT_HEAD(0x81, 128 + size) if size < 126 else _LONG_HEAD(0x81, 254, size)
    return head + mask + apply_mask(payload, mask)
