"""Markdown, printed as it comes and saved as results.md."""

import operator
from collections.abc import Iterable, Sequence
from math import isnan
from pathlib import Path

from .load import Result

RELATIONS = {"≥": operator.ge, ">": operator.gt, "≤": operator.le, "<": operator.lt}

# By workload, then by contender.
Results = dict[str, dict[str, Result]]


def figure(value: float, digits: int = 2) -> str:
    return "failed" if isnan(value) else f"{value:,.{digits}f}"


class Report:
    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.path = directory / "results.md"
        self.path.write_text("")
        self.targets: list[list[str]] = []

    def text(self, paragraph: str) -> None:
        print(paragraph, end="\n\n", flush=True)
        with self.path.open("a") as file:
            file.write(paragraph + "\n\n")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        self.text("\n".join(f"| {' | '.join(line)} |" for line in lines))

    def comparison(self, results: Results) -> None:
        self.table(
            [
                "Workload",
                "Through",
                "Requests/s",
                "p50 ms",
                "p99 ms",
                "CPU µs/request",
                "Errors",
            ],
            (
                [
                    workload,
                    name,
                    figure(result.rate, 0),
                    figure(result.of(lambda sample: sample.p50_ms)),
                    figure(result.of(lambda sample: sample.p99_ms)),
                    "" if name == "direct" else figure(result.of(lambda s: s.cpu_us)),
                    errors(result),
                ]
                for workload, by_name in results.items()
                for name, result in by_name.items()
            ),
        )

    def target(
        self, what: str, value: float, relation: str, bound: float, unit: str = "x"
    ) -> None:
        met = RELATIONS[relation](value, bound)
        goal = f"{relation} {bound:g}{unit}"
        self.targets.append(
            [what, figure(value) + unit, goal, "yes" if met else "**no**"]
        )

    def finish(self) -> None:
        self.text("## Targets")
        self.table(["What", "Measured", "Target", "Met"], self.targets)
        print(f"Saved in {self.directory}")


def errors(result: Result) -> str:
    return f"{len(result.errors)}: {result.errors[0]}" if result.errors else "0"
