"""What is waiting to go to one endpoint, and when it may go."""

import math
from collections import deque

BURST, ONE_MORE_EVERY = 4, 60.0  # messages on one topic, and then seconds
LINES_PER_TOPIC = 4
ROUTINE = ("fills", "summaries")
FIRST_RETRY, LONGEST_RETRY = 5.0, 300.0


class _Topic:
    def __init__(self) -> None:
        self.lines: deque[tuple[int, str]] = deque(maxlen=LINES_PER_TOPIC)
        self.count = 0
        self.rested_at = -math.inf  # when it will have its whole burst again

    @property
    def due_at(self) -> float:
        return self.rested_at - (BURST - 1) * ONE_MORE_EVERY if self.lines else math.inf


class Outbox:
    """Each topic has a rate of its own, so that no number of fills holds up a halt."""

    def __init__(self) -> None:
        self._topics: dict[str, _Topic] = {}
        self._serial = 0
        self._retry_at, self._retry_in = -math.inf, FIRST_RETRY

    def put(self, topic: str, line: str) -> None:
        waiting = self._topics.setdefault(topic, _Topic())
        self._serial += 1
        waiting.lines.append((self._serial, line))
        waiting.count += 1

    @property
    def due_at(self) -> float:
        first = min((topic.due_at for topic in self._topics.values()), default=math.inf)
        return max(first, self._retry_at)

    @property
    def is_urgent(self) -> bool:
        return any(topic.lines for name, topic in self._topics.items() if name not in ROUTINE)

    def text(self) -> str:
        """All that is waiting, whichever topic has come due. A phone shows only its start."""
        topics = self._topics.items()
        lines = sorted((name in ROUTINE, *line) for name, topic in topics for line in topic.lines)
        left_out = [
            f"{topic.count - len(topic.lines):,} earlier messages about {name} are left out."
            for name, topic in topics
            if topic.count > len(topic.lines)
        ]
        return "\n".join([*(line for *_, line in lines), *left_out])

    def delivered(self, now: float) -> None:
        self._retry_in = FIRST_RETRY
        for topic in self._topics.values():
            if topic.due_at <= now:
                topic.rested_at = max(topic.rested_at, now) + ONE_MORE_EVERY
            topic.lines.clear()
            topic.count = 0

    def failed(self, now: float) -> None:
        self._retry_at = now + self._retry_in
        self._retry_in = min(2 * self._retry_in, LONGEST_RETRY)
