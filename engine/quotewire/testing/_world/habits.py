"""What a venue's documents leave open. The defaults are the kindest answers."""

from dataclasses import dataclass, field, fields
from random import Random
from typing import Any


def answers(kindest: Any, *others: Any) -> Any:
    return field(default=kindest, metadata={"answers": (kindest, *others)})


@dataclass
class Habits:
    def draw(self, rng: Random) -> None:
        """Pick one of the plausible answers to each question."""
        for habit in fields(self):
            setattr(self, habit.name, rng.choice(habit.metadata["answers"]))
