import os
import queue
import threading

MAX_WAITING_BYTES = 32 << 20


class BackgroundWriter:
    """Writes to a descriptor from a thread, so that a slow reader or disk never blocks the loop."""

    def __init__(self, descriptor: int) -> None:
        self.error: OSError | None = None
        self._descriptor = descriptor
        self._queue: queue.SimpleQueue[bytes | threading.Event] = queue.SimpleQueue()
        self._queued = self._written = 0  # each is changed by one thread only
        threading.Thread(target=self._drain, name="writer", daemon=True).start()

    def write(self, data: bytes) -> bool:
        """False if `data` was dropped."""
        if self.error or self._queued - self._written > MAX_WAITING_BYTES:
            return False
        self._queued += len(data)
        self._queue.put(data)
        return True

    def flush(self, timeout: float = 0.3) -> None:
        self._queue.put(done := threading.Event())
        done.wait(timeout)

    def _drain(self) -> None:
        while True:
            item = self._queue.get()
            if isinstance(item, threading.Event):
                item.set()
                continue
            rest = memoryview(item)
            try:
                while rest and not self.error:
                    rest = rest[os.write(self._descriptor, rest) :]
            except OSError as error:
                self.error = error
            self._written += len(item)
