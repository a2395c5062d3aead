"""Several runs as one report: each figure is their median, beside their range."""

from dataclasses import dataclass
from statistics import median
from typing import Any

from bench.measure import Result, Target


@dataclass(frozen=True)
class Spread:
    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: list[Any]) -> "Spread":
        low, high = min(values), max(values)
        return cls(low if low == high else median(values), low, high)

    def __str__(self) -> str:
        spread = f" ({_rounded(self.low)} to {_rounded(self.high)})" if self.low < self.high else ""
        return _rounded(self.median) + spread


class Report:
    def __init__(self, runs: list[Result]) -> None:
        self._runs = len(runs)
        self._notices = list(dict.fromkeys(notice for run in runs for notice in run.notices))
        self._tables = {
            title: {
                name: {
                    column: Spread.of([run.tables[title][name][column] for run in runs])
                    for column in row
                }
                for name, row in rows.items()
            }
            for title, rows in runs[0].tables.items()
        }
        self._targets = []
        for same in zip(*(run.targets for run in runs), strict=True):
            first, spread = same[0], Spread.of([target.measured for target in same])
            target = Target(first.name, spread.median, first.bound, first.at_least)
            self._targets.append((target, spread))

    def as_json(self) -> dict[str, Any]:
        def tables(pick: Any) -> dict[str, Any]:
            return {
                title: {name: {c: pick(s) for c, s in row.items()} for name, row in rows.items()}
                for title, rows in self._tables.items()
            }

        return {
            "runs": self._runs,
            "notices": self._notices,
            "tables": tables(lambda spread: spread.median),
            "ranges": tables(lambda spread: [spread.low, spread.high]),
            "targets": [
                vars(target) | {"met": target.met, "range": [spread.low, spread.high]}
                for target, spread in self._targets
            ],
        }

    def as_markdown(self) -> str:
        verdicts = {
            target.name: {
                "measured": spread,
                "target": f"{'at least' if target.at_least else 'at most'} {target.bound:,g}",
                "met": "yes" if target.met else "NO",
            }
            for target, spread in self._targets
        }
        tables: dict[str, Any] = self._tables | ({"Targets": verdicts} if verdicts else {})
        method = [f"Medians of {self._runs} runs, with their range.\n"] if self._runs > 1 else []
        notices = [f"{notice}\n" for notice in self._notices]
        return "\n".join([*method, *notices, *map(_markdown, tables, tables.values())])


def _rounded(value: float) -> str:
    places = 0 if isinstance(value, int) or abs(value) >= 100 else 1 if abs(value) >= 10 else 2
    return f"{value:,.{places}f}"


def _markdown(title: str, rows: dict[str, dict[str, object]]) -> str:
    columns = list(next(iter(rows.values())))
    lines = [[title, *columns], ["---", *["--:"] * len(columns)]]
    lines += [[name, *map(str, row.values())] for name, row in rows.items()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
