import os
import signal
import sys
from contextlib import suppress

_RUN_UNTIL_STOPPED = ("run", "watch", "sim", "demo")


def main() -> None:
    # Until a command has something to tidy up, a signal ends it at once, with no traceback.
    # Where it had a job to finish, as `halt` does, that must not look like success.
    interrupted = 0 if set(sys.argv[1:2]) <= set(_RUN_UNTIL_STOPPED) else 1
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(interrupted))
    from quotewire_runtime._cli import run_cli

    code = run_cli()
    if sys.argv[1:2] in (["run"], ["replay"]):  # a strategy may have left threads or workers
        from quotewire_runtime._signals import leave_soon

        with suppress(OSError, ValueError):
            sys.stdout.flush()
        leave_soon(code)
    raise SystemExit(code)


if __name__ == "__main__":
    main()
