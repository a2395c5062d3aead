import os
import signal
import sys
from contextlib import suppress
from typing import TextIO

_RUN_UNTIL_STOPPED = ("run", "watch", "sim", "demo", "dashboard")


def main() -> None:
    # Until a command has something to tidy up, a signal ends it at once, with no traceback.
    # Where it had a job to finish, as `halt` does, that must not look like success.
    interrupted = 0 if set(sys.argv[1:2]) <= set(_RUN_UNTIL_STOPPED) else 1
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(interrupted))
    # httpx would import its own command line, which costs 4 MB. It does without if it cannot.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    from quotewire_runtime._cli import run_cli

    code, command = run_cli(), "".join(sys.argv[1:2])
    _flush_or_drop(sys.stderr)
    if command in ("run", "halt"):  # what these print matters less than their exit codes
        _flush_or_drop(sys.stdout)
    if command in ("run", "replay", "check", "backtest"):  # a strategy may have left threads
        from quotewire_runtime._bot.signals import leave_soon

        with suppress(OSError, ValueError):
            sys.stdout.flush()
        code = leave_soon(code)
    raise SystemExit(code)


def _flush_or_drop(stream: TextIO) -> None:
    """Python exits with 120 if it cannot flush on its way out."""
    with suppress(ValueError, AttributeError):  # closed, or never opened
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


if __name__ == "__main__":
    main()
