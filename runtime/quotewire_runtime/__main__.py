import os
import signal


def main() -> None:
    # Until a command has something to tidy up, a signal ends it at once, with no traceback.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))
    from quotewire_runtime._cli import run_cli

    raise SystemExit(run_cli())


if __name__ == "__main__":
    main()
