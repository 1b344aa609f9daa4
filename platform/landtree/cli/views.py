"""The commands' results, for people. The console prints no markup, so class names stay text."""

from collections import Counter
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.tree import Tree

Result = dict[str, Any]
_MOST_ROWS = 12


def new_table(first: str, *numbers: str) -> Table:
    """A narrow terminal folds a cell, and never cuts it."""
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def lines(console: Console, *texts: str) -> None:
    console.print("\n".join(texts), soft_wrap=True)


def scores(console: Console, result: Result, split: str = "test") -> None:
    test = result[split]
    if test is None:
        console.print("The job has no test split.")
        return
    table = new_table(f"{split.title()} split", "Classes", "Samples", "OA", "mF1", "mIoU")
    for number, level in enumerate(test["levels"], 1):
        present = sum(scores["support"] > 0 for scores in level["classes"])
        fractions = (f"{level[name]:.3f}" if level["samples"] else "-" for name in ("oa", "mf1", "miou"))
        table.add_row(f"Level {number}", str(present), f"{level['samples']:,}", *fractions)
    console.print(table)
    lines(
        console,
        f"Inconsistent {test['inconsistent']:.2%}, mistake severity {test['mistake_severity']:.2f}, "
        f"hierarchical F1 {test['hierarchical_f1']:.3f}",
    )


def trained(console: Console, result: Result) -> None:
    if result["reused"]:
        console.print("This job was trained before. Add --fresh to train it again.")
    elif result["resumed_from_epoch"]:
        console.print(f"Resumed after epoch {result['resumed_from_epoch']}.")
    scores(console, result)
    model = f"Model    {result['model_uri']} (epoch {result['best_epoch']} of {result['epochs']})"
    lines(console, model, f"Run      {result['run_id']}")


def demonstrated(console: Console, result: Result) -> None:
    trained(console, result)
    maps = result["outputs"][0].rpartition("/")[0]
    lines(
        console, f"Job      {result['job']}", f"Maps     {maps}", f"Picture  {result['picture']}", "", result["credit"]
    )


def started(console: Console, result: Result) -> None:
    advice = "built in" if result["built_in"] else "name the classes, and add columns to group them into levels"
    lines(
        console,
        f"Images {result['images']:,}; classes {result['classes']}",
        f"Job       {result['job']}",
        f"Taxonomy  {result['taxonomy']} ({advice})",
    )


def _scenes(console: Console, result: Result) -> None:
    table = new_table("Scene", "Date", "Pixels", "CRS", "Metres", "Cloud")
    for scene in result["scenes"][:_MOST_ROWS]:
        size = "-" if scene["resolution"] is None else f"{scene['resolution']:.3g}"
        cloud = "-" if scene["cloud_cover"] is None else f"{scene['cloud_cover']:.0%}"
        table.add_row(
            scene["name"], scene["date"] or "-", "×".join(map(str, scene["shape"])), scene["crs"] or "-", size, cloud
        )
    if result["images"] > _MOST_ROWS:
        table.add_row(f"and {result['images'] - _MOST_ROWS:,} more")
    console.print(table)
    for note, count in Counter(note for scene in result["scenes"] for note in scene["notes"]).most_common(_MOST_ROWS):
        lines(console, f"{count} of them: {note}")


def checked(console: Console, result: Result) -> None:
    _scenes(console, result)
    table = new_table("Class", "Train", "Val", "Test", "All")
    for counted in [*result["classes"], *result["coarse_classes"]]:
        if counted["count"]:
            name = counted["path"][-1] if _name_is_unique(counted, result) else " / ".join(counted["path"])
            name += " (coarse)" if counted in result["coarse_classes"] else ""
            table.add_row(name, *(f"{count:,}" for count in (*counted["splits"].values(), counted["count"])))
    console.print(table)
    absent = sum(not counted["count"] for counted in result["classes"])
    bands = ", ".join(result["bands"]) if len(result["bands"]) <= 16 else str(len(result["bands"]))
    lines(
        console,
        f"Images {result['images']:,}; bands {bands}; chips of {result['chip']} pixels; "
        f"{absent} of {len(result['classes'])} classes without labels.",
        *([] if result["exact"] else ["The counts include cloud and no data, and the splits may shift. Add --exact."]),
        *([f"Sample chips: {result['picture']}"] if result["picture"] else []),
        "The job is valid.",
    )


def _name_is_unique(counted: Result, result: Result) -> bool:
    return sum(other["path"][-1] == counted["path"][-1] for other in result["classes"]) <= 1


def prepared(console: Console, result: Result) -> None:
    chips = ", ".join(f"{count:,} {split}" for split, count in result["chips"].items())
    lines(console, f"{'Reused' if result['reused'] else 'Built'} {result['store']}", f"Chips: {chips}")


def predicted(console: Console, result: Result) -> None:
    lines(console, *result["outputs"])


def taxonomy(console: Console, result: Result) -> None:
    branches = {(): Tree(f"{' / '.join(map(str, result['sizes']))} classes")}
    for node in result["nodes"]:
        codes = f"  ({', '.join(map(str, node['codes']))})" if node["codes"] else ""
        branches[tuple(node["path"])] = branches[tuple(node["path"][:-1])].add(node["path"][-1] + codes)
    console.print(branches[()])
