"""The process that sends notifications.

In the bot's own, Apprise would take the interpreter's lock from a quote, and nothing would be left
to say that the bot had been killed. It reads JSON lines: `[urls, title]`, then `[topic, text]` for
each message, and `null` as the bot stops. It writes one word a line, and never a URL.
"""

import json
import logging
import math
import os
import queue
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from quotewire_runtime._observe.notify.outbox import Outbox

READY, NO_APPRISE, BAD_URL, FAILED = "ready", "no_apprise", "bad_url", "failed"
LAST_TRY_WITHIN = 10.0
VANISHED = "The bot has ended without stopping cleanly. Check for quotes left at the venue."

Inbox = queue.SimpleQueue[tuple[str, str] | None]


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)  # it ends just after the bot does
    os.nice(10)
    logging.disable()  # Apprise logs its URLs
    urls, title = json.loads(sys.stdin.readline())
    try:
        import apprise
    except ImportError:
        return _report(NO_APPRISE)
    endpoints = apprise.Apprise()
    if not (endpoints.add(urls) and len(endpoints)):
        return _report(BAD_URL)
    inboxes = {}
    for endpoint in endpoints:
        inbox = Inbox()
        alone = apprise.Apprise(endpoint)
        inboxes[threading.Thread(target=_serve, args=(alone, title, inbox), daemon=True)] = inbox
    for thread in inboxes:
        thread.start()
    _report(READY)

    _pass_on_until_the_bot_ends(list(inboxes.values()))
    deadline = time.monotonic() + LAST_TRY_WITHIN
    for thread in inboxes:
        thread.join(max(deadline - time.monotonic(), 0))
    os._exit(0)


def _pass_on_until_the_bot_ends(inboxes: list[Inbox]) -> None:
    def put(topic: str, text: str) -> None:
        for inbox in inboxes:  # with the time, as it may be delivered much later
            inbox.put((topic, f"{time.strftime('%H:%M', time.gmtime())} UTC {text}"))

    for line in sys.stdin:
        with suppress(ValueError):  # cut short, as the bot was killed
            if (message := json.loads(line)) is None:
                break
            put(*message)
    else:
        put("stops", VANISHED)
    for inbox in inboxes:
        inbox.put(None)


def _serve(endpoint: Any, title: str, inbox: Inbox) -> None:
    outbox, is_last = Outbox(), False
    while not is_last:
        wait = outbox.due_at - time.monotonic()
        with suppress(queue.Empty):
            message = inbox.get(timeout=None if wait == math.inf else max(wait, 0))
            while message is not None:
                outbox.put(*message)
                message = inbox.get_nowait()
            is_last = True
        if (is_last or outbox.due_at <= time.monotonic()) and (text := outbox.text()):
            if _send(endpoint, title, text, "warning" if outbox.is_urgent else "info"):
                outbox.delivered(time.monotonic())
            else:
                outbox.failed(time.monotonic())
                _report(FAILED)


def _send(endpoint: Any, title: str, text: str, kind: str) -> bool:
    try:
        return bool(endpoint.notify(body=text, title=title, notify_type=kind, body_format="text"))
    except Exception:
        return False


def _report(word: str) -> None:
    with suppress(OSError):
        os.write(1, f"{word}\n".encode())


if __name__ == "__main__":
    main()
