"""Blanks secrets out of text, however a venue or an encoder has spelt them."""

import re
from collections.abc import Sequence
from functools import lru_cache

MIN_SECRET_LENGTH = 6  # a shorter one would match ordinary text
_SHORT_ESCAPES = {"\n": "n", "\r": "r", "\t": "t"}


def redacted(text: str, longest_first: Sequence[str]) -> str:
    """The order matters, since one secret may hold another."""
    if "\\" in text or "%" in text:
        for secret in longest_first:
            text = _spellings(secret).sub("[redacted]", text)
    else:
        for secret in longest_first:
            text = text.replace(secret, "[redacted]")
    return text


@lru_cache(maxsize=64)
def _spellings(secret: str) -> re.Pattern[str]:
    return re.compile("".join(map(_spellings_of, secret)))


def _spellings_of(character: str) -> str:
    """As it is, in a URL, or in JSON that may itself lie within JSON."""
    if character.isascii() and character.isalnum():
        return character
    units = character.encode("utf-16-be", "surrogatepass").hex(" ", 2).split()
    in_json = "".join(rf"\\{{1,4}}u{unit}" for unit in units)
    in_url = "".join(f"%{byte:02x}" for byte in character.encode(errors="surrogatepass"))
    escaped = rf"\\{{1,7}}{_SHORT_ESCAPES.get(character) or re.escape(character)}"
    return f"(?:(?i:{in_json}|{in_url})|{escaped}|{re.escape(character)})"
