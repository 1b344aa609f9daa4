"""The tables of a grid, as papers print them: in percent, mean (standard deviation) over seeds."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from landtree.evaluation.intervals import CONFIDENCE, Spread
from landtree.reports.comparison import Row
from landtree.utils.formatting import METRIC_NAMES, class_labels, format_params, format_value, short_key

VERDICTS = {"better": "better", "worse": "worse", "undecided": "cannot tell"}


@dataclass(frozen=True)
class Score:
    """A fraction, shown in percent."""

    mean: float
    sd: float | None = None
    rank: int | None = None
    """1 for the best of its column, and 2 for the second."""
    signed: bool = False

    def __str__(self) -> str:
        mean = f"{100 * self.mean:+.2f}" if self.signed else f"{100 * self.mean:.2f}"
        return mean if self.sd is None else f"{mean} ({100 * self.sd:.2f})"


Cell = str | int | Score | None


@dataclass(frozen=True)
class Table:
    columns: list[tuple[str, str]]
    """Each one's group, which may be empty, and its heading."""
    rows: list[list[Cell]]
    fixed: dict[str, str] = field(default_factory=dict)
    """What all the rows share, and other tables of the same file do not."""

    @property
    def title(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.fixed.items())

    def is_text(self, column: int) -> bool:
        return any(isinstance(row[column], str) for row in self.rows)


def score_tables(summaries: Sequence[dict[str, Any]]) -> list[Table]:
    """One for each test ground, since scores on different ground do not compare."""
    tables = []
    for members, keys, fixed in _by_ground([own for own in summaries if own["levels"]]):
        places = [(level, metric) for level in range(len(members[0]["levels"])) for metric in METRIC_NAMES]
        spreads = [[own["levels"][level][metric] for own in members] for level, metric in places]
        columns = [_ranked([own and Spread(**own) for own in column]) for column in spreads]
        headings = [(f"Level {level + 1}", METRIC_NAMES[metric]) for level, metric in places]
        tables.append(_labelled(members, keys, fixed, headings, columns))
    return tables


def class_tables(rows: Sequence[Row]) -> list[Table]:
    """The IoU and the F1 of each leaf that the test split holds."""
    tables = []
    for members, keys, fixed in _by_ground([row.summary() | {"row": row} for row in rows if row.depth]):
        leaves = [
            [outcome["test"]["levels"][-1]["classes"] for outcome in own["row"].outcomes.values() if outcome["test"]]
            for own in members
        ]
        present = sorted(
            {i for of_row in leaves for of_seed in of_row for i, own in enumerate(of_seed) if own["support"]}
        )
        headings = [("", label) for label in class_labels([leaves[0][0][index]["path"] for index in present])]
        for metric, name in (("iou", "IoU"), ("f1", "F1")):
            columns = [
                _ranked([Spread.of([own[i][metric] for own in of_row if own[i]["support"]]) for of_row in leaves])
                for i in present
            ]
            tables.append(_labelled(members, keys, fixed | {"score": name}, headings, columns))
    return tables


def difference_tables(differences: Sequence[dict[str, Any]]) -> list[Table]:
    texts = ("Cell", "Baseline", "Level", "Score", "Seeds", "Difference")
    interval = [(f"{CONFIDENCE:.0%} interval", end) for end in ("from", "to")]
    rows: list[list[Cell]] = [
        [
            *(format_params(own[side]) for side in ("params", "baseline")),
            own["level"],
            METRIC_NAMES[own["metric"]],
            own["seeds"],
            *(None if own[name] is None else Score(own[name], signed=True) for name in ("mean", "low", "high")),
            VERDICTS[own["verdict"]],
        ]
        for own in differences
    ]
    return [Table([*(("", text) for text in texts), *interval, ("", "Verdict")], rows)] if rows else []


def _by_ground(entries: Sequence[dict[str, Any]]) -> list[tuple[list[dict[str, Any]], dict[str, str], dict[str, str]]]:
    """The members of each ground, the headings of the axes that tell them apart, and the axes that name the ground."""
    grounds = defaultdict(list)
    for entry in entries:
        grounds[entry["ground"]].append(entry)
    axes = {key: None for entry in entries for key in entry["params"]}

    def is_constant(key: str, members: Sequence[dict[str, Any]]) -> bool:
        return all(own["params"].get(key, ...) == members[0]["params"].get(key, ...) for own in members)

    naming = [key for key in axes if not is_constant(key, entries)]
    naming = [key for key in naming if all(is_constant(key, members) for members in grounds.values())]
    keys = {key: short_key(key, axes) for key in axes if key not in naming}
    return [
        (members, keys, {short_key(key, axes): _value(members[0]["params"], key) for key in naming})
        for members in grounds.values()
    ]


def _labelled(
    members: Sequence[dict[str, Any]],
    keys: dict[str, str],
    fixed: dict[str, str],
    headings: list[tuple[str, str]],
    columns: list[list[Score | None]],
) -> Table:
    rows: list[list[Cell]] = [
        [*(_value(own["params"], key) for key in keys), own["seeds"], *(column[number] for column in columns)]
        for number, own in enumerate(members)
    ]
    return Table([*(("", heading) for heading in (*keys.values(), "Seeds")), *headings], rows, fixed)


def _value(params: dict[str, Any], key: str) -> str:
    return format_value(params[key]) if key in params else ""


def _ranked(spreads: Sequence[Spread | None]) -> list[Score | None]:
    """Means that print alike share a rank. The last is never marked."""
    marked = sorted({round(100 * own.mean, 2) for own in spreads if own}, reverse=True)[:-1][:2]
    ranks = {mean: rank for rank, mean in enumerate(marked, 1)}
    return [Score(own.mean, own.sd, ranks.get(round(100 * own.mean, 2))) if own else None for own in spreads]
