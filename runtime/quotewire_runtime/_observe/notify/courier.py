"""The bot's end of the process that sends notifications. Nothing here waits, once it has begun."""

import json
import os
import re
import select
import subprocess
import sys
import threading

from quotewire import UsageError
from quotewire_runtime._base import forks
from quotewire_runtime._base.log import hide, log, redact
from quotewire_runtime._base.text import printable
from quotewire_runtime._base.writer import BackgroundWriter
from quotewire_runtime._observe.notify import sender

URL_VARIABLE = "QUOTEWIRE_NOTIFY_URL"
STARTS_WITHIN, GOODBYE_WITHIN = 30.0, 0.3
MAX_LINE = 300
_PROBLEMS = {
    sender.NO_APPRISE: f"{URL_VARIABLE} is set, but Apprise is not installed; install Quotewire "
    "with its extra `notify`, or `pip install apprise`",
    sender.BAD_URL: f"{URL_VARIABLE} is no URL that Apprise knows; write one like "
    "ntfys://topic or tgram://token/chat",
}
_SECRET_NAME = re.compile("_KEY|_SECRET|_PASSPHRASE|PASSWORD|NOTIFY_URL")
_MENTION = re.compile(r"(?<=@)(?=[\w&!])|(?<=<)(?=[!#])")


class Courier:
    def __init__(self, urls: str, title: str) -> None:
        for url in re.split(r"[\s,]+", urls):
            hide(url)
        their_input, self._pipe = os.pipe()
        self._reports, their_output = os.pipe()
        forks.keep_from_children(self._pipe)  # or a worker would hide that the bot has died
        self._closing = False
        self._writer = BackgroundWriter(self._pipe)
        self._listener = threading.Thread(target=self._listen, name="notifications", daemon=True)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", sender.__name__],
                stdin=their_input,
                stdout=their_output,
                stderr=subprocess.DEVNULL,
                env={k: v for k, v in os.environ.items() if not _SECRET_NAME.search(k)},
                start_new_session=True,
            )
        except OSError as error:
            raise UsageError(f"cannot start sending notifications: {error.strerror}") from None
        finally:
            os.close(their_input)
            os.close(their_output)
        self._write([urls, title])
        has_answered = select.select([self._reports], [], [], STARTS_WITHIN)[0]
        answer = os.read(self._reports, 100).decode().strip() if has_answered else ""
        self._closing = answer != sender.READY
        self._listener.start()
        if self._closing:
            self._process.kill()
            self.close()
            raise UsageError(_PROBLEMS.get(answer, "the sender of notifications did not start"))

    def send(self, topic: str, text: str) -> None:
        # A chat service would take a venue's `@everyone` for an order.
        self._write([topic, _MENTION.sub("\u200b", printable(redact(text))[:MAX_LINE])])

    def close(self) -> None:
        """What is still waiting gets one more try, which may outlast the bot."""
        self._closing = True
        self._write(None)
        forks.forget(self._pipe)
        self._writer.close()
        self._listener.join(GOODBYE_WITHIN)

    def _write(self, message: object) -> None:
        self._writer.write(f"{json.dumps(message)}\n".encode())

    def _listen(self) -> None:
        while os.read(self._reports, 100):
            log.warning("a notification was not delivered; check %s", URL_VARIABLE)
        os.close(self._reports)
        self._process.wait()
        if not self._closing:
            log.error("notifications have stopped, as their sender died; restart the bot")
