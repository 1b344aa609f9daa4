"""The class tree and the matrices between classes, laid out for a page."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps

from landtree.reports.tables import Score, Table
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.entries import ClassPath, path_text

# Beyond this, a matrix can be neither read nor laid out quickly.
MOST_CLASSES = 100
_LISTED_CONFUSIONS = 30


def shade(share: float | None, palette: str = "Blues") -> str:
    """A cell's style: a background for the share, and a text colour that shows on it."""
    if share is None:
        return "background:#eee"
    colour = [round(255 * part) for part in colormaps[palette](float(share))[:3]]
    dark = np.dot(colour, [0.299, 0.587, 0.114]) < 140
    return f"background:#{bytes(colour).hex()}" + (";color:#fff" if dark else "")


def tree_rows(metrics: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """A row for each tip that is true or predicted somewhere. A class spans the rows of its tips."""
    levels = metrics["levels"]
    # A leaf's scores are those of its own level, which no label that stops above it is missing from.
    scores = {tuple(own["path"]): own for level in reversed(levels) for own in level["classes"]}
    shown = {path[:end] for path, own in scores.items() if own["iou"] is not None for end in range(1, len(path) + 1)}
    inner, leaves = {path[:-1] for path in shown}, [tuple(leaf["path"]) for leaf in levels[-1]["classes"]]
    order = dict.fromkeys(leaf[:end] for leaf in leaves for end in range(1, len(leaf) + 1))
    tips = [path for path in order if path in shown and path not in inner]
    spans = Counter(tip[:end] for tip in tips for end in range(1, len(tip) + 1))
    return [
        [
            scores[path]
            | {"rows": spans.pop(path), "columns": len(levels) - end + 1 if path == tip else 1}
            | {"style": shade(scores[path]["iou"], "viridis")}
            for end in range(1, len(tip) + 1)
            if (path := tip[:end]) in spans
        ]
        for tip in tips
    ]


@dataclass(frozen=True)
class Heading:
    path: ClassPath
    parent: str
    span: int
    """For the first class of a parent, how many it has. Otherwise 0."""


@dataclass(frozen=True)
class Matrix:
    title: str
    rows: list[Heading]
    columns: list[Heading]
    shares: list[list[float]]
    counts: list[list[int]] | None = None


def confusion(level: dict[str, Any], number: int) -> Matrix | Table:
    """Each true class's predictions as shares. Of very many classes, the commonest mistakes."""
    present = [index for index, own in enumerate(level["classes"]) if own["iou"] is not None]
    counts = np.array(level["confusion"])[np.ix_(present, present)]
    paths = [tuple(level["classes"][index]["path"]) for index in present]
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    if len(present) <= MOST_CLASSES:
        headings = _headings(paths, number)
        return Matrix(f"Level {number}", headings, headings, shares.tolist(), counts.tolist())
    np.fill_diagonal(counts, 0)
    worst = zip(*np.unravel_index(np.argsort(-counts, None)[:_LISTED_CONFUSIONS], counts.shape), strict=True)
    rows: Any = [
        [path_text(paths[true]), path_text(paths[guess]), int(counts[true, guess]), Score(shares[true, guess])]
        for true, guess in worst
        if counts[true, guess]
    ]
    columns = [("", name) for name in ("True", "Predicted", "Samples", "% of the true class")]
    return Table(columns, rows, {"level": str(number)})


def learned_matrix(taxonomy: Taxonomy, pair: str, log_joint: np.ndarray) -> Matrix | None:
    """P(coarse | fine), a row for each fine class."""
    coarse, fine = map(int, pair.split("-"))
    if max(log_joint.shape) > MOST_CLASSES:
        return None
    weights = np.exp(log_joint.T - log_joint.T.max(1, keepdims=True))
    rows, columns = (
        _headings([taxonomy.nodes[node].path for node in taxonomy.levels[level - 1]], level) for level in (fine, coarse)
    )
    return Matrix(f"Level {fine} to level {coarse}", rows, columns, (weights / weights.sum(1, keepdims=True)).tolist())


def _headings(paths: Sequence[ClassPath], level: int) -> list[Heading]:
    parents = [path[: level - 1] for path in paths]
    spans = Counter(parents)
    return [
        Heading(path, parent[-1] if parent else "", spans.pop(parent, 0))
        for path, parent in zip(paths, parents, strict=True)
    ]
