import json
from urllib.parse import quote

import pytest

from quotewire._core.redaction import redacted

SPELLINGS = {
    "plain": str,
    "json": lambda text: json.dumps(text)[1:-1],
    "json in json": lambda text: json.dumps(json.dumps(text))[3:-3],
    "gson": lambda text: json.dumps(text)[1:-1].replace("=", r"\u003d").replace("+", r"\u002B"),
    "php": lambda text: json.dumps(text)[1:-1].replace("/", r"\/"),
    "url": lambda text: quote(text, safe=""),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("secret", ["c2Vj+cmV0/a2V5==", 'say "a\\b"\n100%', "pässwörd🔑.*"])
def test_a_secret_is_blanked_however_it_is_spelt(secret, spell):
    assert redacted(f"a {spell(secret)} b", [secret]) == "a [redacted] b"


def test_other_text_is_left_alone():
    text = r"c2Vj\u002ccmV0 is 100% another \n"
    assert redacted(text, ["c2Vj+cmV0"]) == text
