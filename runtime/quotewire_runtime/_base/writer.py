import os
import queue
import threading

MAX_WAITING_BYTES = 32 << 20

_Item = tuple[bytes, int] | threading.Event | None


class BackgroundWriter:
    """Writes to a descriptor from a thread, so that a slow reader or disk never blocks the loop.

    The first error ends it, unless it `resumes`: then an error costs one write, and is counted.
    """

    def __init__(self, descriptor: int, *, resumes: bool = False) -> None:
        self.error: OSError | None = None
        self.lost = 0
        self._descriptor = descriptor
        self._resumes = resumes
        self._pid = os.getpid()
        self._queue: queue.SimpleQueue[_Item] = queue.SimpleQueue()
        self._queued = self._written = 0  # each is changed by one thread at a time
        self._torn = False  # a line was cut short
        threading.Thread(target=self._drain, name="writer", daemon=True).start()

    def write(self, data: bytes, worth: int = 1) -> bool:
        """False if `data` was dropped. Should it fail later, `lost` grows by its `worth`."""
        if self.error or self._queued - self._written > MAX_WAITING_BYTES:
            return False
        if os.getpid() != self._pid:  # in a forked worker, the thread is not there
            self._write_now(data, worth)
        else:
            self._queued += len(data)
            self._queue.put((data, worth))
        return True

    def flush(self, timeout: float = 0.3) -> None:
        self._queue.put(done := threading.Event())
        done.wait(timeout)

    def close(self) -> None:
        """Close the descriptor, once all that came before has been written."""
        self._queue.put(None)

    def _drain(self) -> None:
        while (item := self._queue.get()) is not None:
            if isinstance(item, threading.Event):
                item.set()
            else:
                self._write_now(*item)
                self._written += len(item[0])
        os.close(self._descriptor)

    def _write_now(self, data: bytes, worth: int) -> None:
        rest = memoryview(b"\n" * self._torn + data)
        try:
            while rest and not self.error:
                count = os.write(self._descriptor, rest)
                self._torn, rest = rest[count - 1] != ord("\n"), rest[count:]
            self._torn = False  # whole, although a terminal's frame ends in no newline
        except OSError as error:
            self.lost += worth
            self.error = None if self._resumes else error
