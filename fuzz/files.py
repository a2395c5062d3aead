"""Targets for the files that people hand us. Each either works or gives a UsageError."""

import io
import json
import tempfile
import tomllib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fuzz import cast
from fuzz.source import Source
from quotewire import Action, Now, UsageError
from quotewire.testing import LongshotVenue, World
from quotewire_runtime._tools.replay import replay
from quotewire_runtime._venues import CONFIG, VENUES

_TOML_VALUES = (
    *('""', '"x"', "-1", "0", "1e400", "1e-400", "nan", "inf", "true", "[]", "[[1]]", "{}"),
    *(
        "{ BTC = 2, btc = 1 }",
        '{ "BTC/ETH" = -1, BTC.SOL = 1 }',
        "{ BTC = { ETH = {} } }",
        "1979-05-27",
    ),
    *(
        '"ws://[::1"',
        '"wss://a:99999"',
        '"wss://..."',
        '"\\u0000"',
        '"~nobody/x"',
        "9" * 5000,
        '"1,000"',
    ),
)


@cache
def _templates() -> list[list[str]]:
    texts = [venue.config_template for venue in VENUES.values()]
    return [
        [
            line.removeprefix("# ") if " = " in line else line
            for line in text.replace("# [", "[").splitlines()
        ]
        for text in texts
    ]


def config(source: Source) -> None:
    lines = list(source.pick(_templates()))
    for _ in range(source.below(4)):
        at = source.below(len(lines))
        key = (
            source.pick(lines).partition("=")[0]
            if source.rarely(4)
            else lines[at].partition("=")[0]
        )
        lines[at] = f"{key} = {source.pick(_TOML_VALUES)}"
    data = (
        source.pick(("\n", "\r\n"))
        .join(lines)
        .encode(source.pick(("utf-8", "utf-8-sig", "utf-16", "utf-16-be")))
    )
    with tempfile.NamedTemporaryFile() as file, suppress(UsageError):
        file.write(source.damage(data) if source.rarely(4) else data)
        file.flush()
        CONFIG.load(Path(file.name))


@cache
def _recording() -> list[str]:
    """Written from the documented format, and not by the recorder."""
    venue = LongshotVenue(rfqs_per_second=4)
    table = tomllib.loads('[longshot]\nurl = "ws://localhost/ws"\nlimits.total = 1000')
    header = {"format": "quotewire-recording", "version": 1, "config": table, "directory": "."}
    lines: list[Any] = [header | {"live": True, "seed": 0, "snapshots": {"longshot": {}}}]

    def note(kind: str, *args: object) -> None:
        now: Now = world.now
        lines.append(["longshot", kind, now.monotonic, now.wall_ms, args])

    def on_message(message: str | bytes) -> str | bytes:
        note("receive", message)
        return message

    def ignore(_: Action) -> None:
        pass

    world = World(venue)
    note("connected")
    world.add(cast.new_maker(venue), ignore).on_message = on_message
    world.run(1.5)
    for entry in (
        ("tick",),
        ("halt", "why"),
        ("resume",),
        ("disconnected", "gone", 429, "1"),
        ("connected",),
    ):
        note(*entry)
    note("http_reply", 1, "GET http://localhost/v1/user/reserved_balance", 200, "{}", None, "")
    note("decision", "some-id", "quote 1 at 2x")
    note("stop")
    return list(map(json.dumps, lines))


def recording(source: Source) -> None:
    lines = list(_recording())
    for _ in range(source.below(4)):
        at = source.below(len(lines))
        lines[at] = source.pick(lines) if source.rarely(3) else source.mutate_json(lines[at])
    data = "\n".join(lines).encode(errors="replace")
    with suppress(UsageError):
        replay(
            io.BytesIO(source.damage(data) if source.rarely(4) else data), "fuzz.cast:coin_flips"
        )
