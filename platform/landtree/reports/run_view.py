"""What a page shows of one run."""

from typing import Any

import numpy as np

from landtree.models.metadata import ModelMetadata
from landtree.reports import charts
from landtree.reports.class_views import confusion, learned_matrix, tree_rows
from landtree.reports.tables import Cell, Score, Table
from landtree.storage.text import dump_yaml
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.entries import colour_text
from landtree.taxonomy.legend import Legend
from landtree.taxonomy.sets import deepest_nodes
from landtree.training.history import History
from landtree.training.run_folder import RunFolder
from landtree.utils.formatting import METRIC_NAMES, class_labels

_SPLITS = {"val": "Validation", "test": "Test"}


def run_view(folder: RunFolder) -> dict[str, Any]:
    """A part whose files are missing, as the curves of an exported model are, is left out."""
    description, outcome, exhibits = (
        ModelMetadata.load(folder.model),
        folder.read("outcome"),
        folder.read_report_samples(),
    )
    split = next((split for split in ("test", "val") if outcome.get(split)), None)
    levels = enumerate(outcome[split]["levels"], 1) if split else ()
    joints = {name.removeprefix("matrix-"): own for name, own in exhibits.items() if name.startswith("matrix-")}
    matrices = [learned_matrix(description.taxonomy, pair, own) for pair, own in joints.items()]
    return {
        "description": description,
        "outcome": outcome,
        "job": dump_yaml(description.job | {"model": description.architecture}),
        "split": split and _SPLITS[split].lower(),
        "scores": _scores(outcome) if split else None,
        "tree": tree_rows(outcome[split]) if split else [],
        "intervals": _intervals(outcome[split]) if split and "units" in outcome[split] else None,
        "confusions": [confusion(own, n) for n, own in levels if own["samples"] and not description.multilabel],
        **_trust(outcome.get("calibration") or {}, split),
        "curves": _curves(folder.read("history").get("epochs", []), description),
        "matrices": list(filter(None, matrices)),
        "matrices_left_out": matrices.count(None),
        **(_maps if description.dense else _scenes)(exhibits, description.taxonomy),
    }


def _scores(outcome: dict[str, Any]) -> Table:
    rows: list[list[Cell]] = []
    for split, name in _SPLITS.items():
        if metrics := outcome.get(split):
            fractions = [level[metric] for level in metrics["levels"] for metric in METRIC_NAMES]
            fractions += [metrics["hierarchical_f1"], metrics["inconsistent"]]
            rows.append([name, metrics["samples"], *(None if own is None else Score(own) for own in fractions)])
            depth = len(metrics["levels"])
    columns = [(f"Level {level + 1}", name) for level in range(depth) for name in METRIC_NAMES.values()]
    return Table([("", "Split"), ("", "Samples"), *columns, ("", "Hierarchical F1"), ("", "Inconsistent")], rows)


def _intervals(metrics: dict[str, Any]) -> Table:
    rows: list[list[Cell]] = [
        [
            f"Level {number}",
            *(
                None if end is None else Score(end)
                for name in METRIC_NAMES
                for end in own["intervals"][name] or [None] * 2
            ),
        ]
        for number, own in enumerate(metrics["levels"], 1)
    ]
    columns = [("", ""), *((name, end) for name in METRIC_NAMES.values() for end in ("from", "to"))]
    return Table(columns, rows, {"95 % intervals, units resampled": str(metrics["units"])})


def _trust(calibration: dict[str, Any], split: str | None) -> dict[str, Any]:
    if not (measured := calibration.get(split or "")):
        return {"calibration": None, "trust": []}
    levels = enumerate(zip(calibration["temperatures"], measured["before"], measured["after"], strict=True), 1)
    rows: list[list[Cell]] = [
        [f"Level {number}", f"{temperature:.2f}", *(None if own is None else Score(own) for own in errors)]
        for number, (temperature, *errors) in levels
    ]
    columns = [("", ""), ("", "Temperature"), ("Calibration error", "before"), ("Calibration error", "after")]
    curve = [point for point in measured["curve"] if point["accuracy"] is not None]
    drawn = [("Accuracy against detail", charts.accuracy_by_detail), ("Where the answers lie", charts.answered)]
    return {"calibration": Table(columns, rows), "trust": [(title, draw(curve)) for title, draw in drawn if curve]}


def _curves(history: History, description: ModelMetadata) -> list[tuple[str, str]]:
    if not history:
        return []
    monitor = description.job["train"]["monitor"]
    keys = {f"Level {level}": f"val.level{level}.{monitor}" for level in range(1, description.taxonomy.depth + 1)}
    scores = {name: [[record[key] for record in history]] for name, key in keys.items() if key in history[0]}
    lines = {"Training loss": {"": [[record["train.loss"] for record in history]]}}
    lines |= {f"Validation {METRIC_NAMES[monitor]}": scores} if scores else {}
    return [(label, charts.curves(named, label)) for label, named in lines.items()]


def _samples(exhibits: dict[str, np.ndarray]) -> list[list[np.ndarray]]:
    count = sum(name.startswith("picture-") for name in exhibits)
    return [[exhibits[f"{part}-{number}"] for part in ("picture", "labels", "classes")] for number in range(count)]


def _maps(exhibits: dict[str, np.ndarray], taxonomy: Taxonomy) -> dict[str, Any]:
    colours, maps, shown = Legend(taxonomy).colours, [], [set[int]() for _ in taxonomy.levels]
    for picture, labels, classes in _samples(exhibits):
        panels = [("Image", charts.png(picture))]
        for level, nodes in enumerate(taxonomy.levels):
            palette = np.array([*(colours[node] for node in nodes), (255, 255, 255)], dtype=np.uint8)
            for name, own in (("Labels", taxonomy.classes_of_label[labels, level]), ("Map", classes[..., level])):
                panels.append((f"{name}, level {level + 1}", charts.png(palette[own])))
                shown[level] |= {nodes[index] for index in np.unique(own) if index >= 0}
        maps.append(panels)
    legends = [
        list(
            zip(
                class_labels([taxonomy.nodes[n].path for n in nodes]),
                (colour_text(colours[n]) for n in nodes),
                strict=True,
            )
        )
        for nodes in map(sorted, shown)
    ]
    return {"maps": maps, "legends": legends, "scenes": []}


def _scenes(exhibits: dict[str, np.ndarray], taxonomy: Taxonomy) -> dict[str, Any]:
    scenes = []
    for pictures, labels, classes in _samples(exhibits):
        for picture, label, predicted in zip(pictures, labels, classes, strict=True):
            if label.ndim:
                sets = np.flatnonzero(deepest_nodes(taxonomy, label[None])), np.compress(predicted > 0, taxonomy.leaves)
                true, guess = (("; ".join(taxonomy.nodes[node].name for node in own) or "nothing",) for own in sets)
                shown: list[tuple[str, ...]] = [true, guess]
            else:
                shown = [taxonomy.nodes[node].path for node in (label, taxonomy.leaves[predicted[-1]])]
            right = shown[1][: len(shown[0])] == shown[0]
            scenes.append({"picture": charts.png(picture), "true": shown[0], "guess": shown[1], "right": right})
    return {"maps": [], "scenes": scenes}
