"""Taking turns, and the ratio of the results."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

Side = Callable[[], float]


@dataclass(frozen=True)
class Trial:
    folder: Path
    rounds: int
    size: int | None

    def turns(self, **sides: Side) -> dict[str, list[float]]:
        found: dict[str, list[float]] = {name: [] for name in sides}
        for _ in range(self.rounds):
            for name, side in sides.items():
                found[name].append(side())
                print(f"{name}: {found[name][-1]}", file=sys.stderr)
        return found

    def rates(self, unit: str, ours: Side, reference: Side) -> dict:
        found = self.turns(ours=ours, reference=reference)
        return {"ratio": median_ratio(found["ours"], found["reference"]), "unit": unit, **found}

    def times(self, ours: Callable[[], object], reference: Callable[[], object]) -> dict:
        found = self.turns(ours=lambda: seconds(ours), reference=lambda: seconds(reference))
        return {"ratio": median_ratio(found["reference"], found["ours"]), "unit": "seconds", **found}


def median_ratio(above: list[float], below: list[float]) -> float:
    return statistics.median(one / other for one, other in zip(above, below, strict=True))


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
