"""A grid's cells as rows, each with its seeds, and each row's difference from the baseline."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

from landtree.config.experiments import matches
from landtree.evaluation.intervals import CONFIDENCE, Spread, mean_interval
from landtree.evaluation.metrics import finest_score
from landtree.training.run_folder import RunFolder
from landtree.utils.formatting import METRIC_NAMES, SEEDS, format_params

Seeds = tuple[Any, ...]


@dataclass
class Row:
    """The cells that differ in their seeds alone."""

    params: dict[str, Any]
    ground: str
    outcomes: dict[Seeds, dict[str, Any]] = field(default_factory=dict)
    folders: dict[Seeds, RunFolder] = field(default_factory=dict)

    def add(self, params: dict[str, Any], folder: RunFolder) -> None:
        seeds, outcome = tuple(params.get(key) for key in SEEDS), folder.read("outcome")
        for split in ("val", "test"):
            for level in outcome[split]["levels"] if outcome[split] else ():
                del level["confusion"]  # These would be most of a large grid's memory.
                for own in level["classes"]:
                    own.pop("intervals", None)
        self.outcomes[seeds], self.folders[seeds] = outcome, folder

    @property
    def depth(self) -> int:
        return max((len(own["test"]["levels"]) for own in self.outcomes.values() if own["test"]), default=0)

    def scores(self, level: int, metric: str) -> dict[Seeds, float]:
        """On the test split, by seed. Levels are counted from 0."""
        tested = {seeds: own["test"]["levels"][level] for seeds, own in self.outcomes.items() if own["test"]}
        return {seeds: own[metric] for seeds, own in tested.items() if own[metric] is not None}

    def finest(self, split: str, metric: str) -> Spread | None:
        return Spread.of([finest_score(own[split], metric) for own in self.outcomes.values() if own[split]])

    def fact(self, name: str) -> float | None:
        spread = Spread.of([own[name] for own in self.outcomes.values()])
        return spread.mean if spread else None

    def summary(self) -> dict[str, Any]:
        spreads = [
            {metric: Spread.of(list(self.scores(level, metric).values())) for metric in METRIC_NAMES}
            for level in range(self.depth)
        ]
        levels = [{metric: own and asdict(own) for metric, own in level.items()} for level in spreads]
        facts = {name: self.fact(name) for name in ("parameters", "chips_per_second")}
        return {"params": self.params, "ground": self.ground, "seeds": len(self.outcomes), "levels": levels, **facts}


def rows_of(cells: Sequence[tuple[dict[str, Any], RunFolder]]) -> list[Row]:
    rows: dict[str, Row] = {}
    for cell, folder in cells:
        params = {key: value for key, value in cell["params"].items() if key not in SEEDS}
        row = rows.setdefault(json.dumps(params, sort_keys=True), Row(params, cell["ground"]))
        row.add(cell["params"], folder)
    return list(rows.values())


def differences(rows: Sequence[Row], baseline: dict[str, Any]) -> list[dict[str, Any]]:
    """For each level and score. Only the seeds that both rows finished count."""
    return [
        {"params": row.params, "baseline": base.params, "level": level + 1, "metric": metric} | found
        for row, base in _pairs(rows, baseline)
        for level in range(min(row.depth, base.depth))
        for metric in METRIC_NAMES
        if (found := _difference(row.scores(level, metric), base.scores(level, metric)))
    ]


def _pairs(rows: Sequence[Row], baseline: dict[str, Any]) -> Iterator[tuple[Row, Row]]:
    """A row and a baseline agree on every other axis that both have. An option of one method is not both's."""

    def is_baseline(row: Row) -> bool:
        return all(key in row.params and matches(row.params[key], wanted) for key, wanted in baseline.items())

    bases = list(filter(is_baseline, rows))
    for row in (row for row in rows if not is_baseline(row)):
        for base in bases:
            shared = (row.params.keys() & base.params.keys()) - baseline.keys()
            if row.ground == base.ground and all(row.params[key] == base.params[key] for key in shared):
                yield row, base


def _difference(own: dict[Seeds, float], base: dict[Seeds, float]) -> dict[str, Any] | None:
    gaps = [score - base[seeds] for seeds, score in own.items() if seeds in base]
    if not gaps:
        return None
    low, high = mean_interval(gaps) or (None, None)
    verdict = "undecided" if low is None or high is None or low <= 0 <= high else "better" if low > 0 else "worse"
    return {"seeds": len(gaps), "mean": fmean(gaps), "low": low, "high": high, "verdict": verdict}


def headlines(found: Sequence[dict[str, Any]], metric: str) -> list[str]:
    """A sentence for each pair, on its finest level."""
    finest = {json.dumps([own["params"], own["baseline"]]): own for own in found if own["metric"] == metric}
    return list(map(_sentence, finest.values()))


def _sentence(found: dict[str, Any]) -> str:
    own, seeds = found["params"], found["seeds"]
    name = format_params(own)
    base = format_params({key: value for key, value in found["baseline"].items() if own.get(key, ...) != value})
    gap = f"{100 * found['mean']:+.2f} points of level {found['level']} {METRIC_NAMES[found['metric']]}"
    if found["low"] is None:
        cause = "One seed gives" if seeds == 1 else f"All {seeds} seeds differ alike, which gives"
        return f"The data cannot tell {name} from {base or 'the baseline'}: {gap}. {cause} no interval; add seeds."
    interval = f"{CONFIDENCE:.0%} interval {100 * found['low']:+.2f} to {100 * found['high']:+.2f}, {seeds} seeds"
    if found["verdict"] == "undecided":
        return f"The data cannot tell {name} from {base or 'the baseline'}: {gap} ({interval})."
    return f"{name} is {found['verdict']} than {base or 'the baseline'}: {gap} ({interval})."
