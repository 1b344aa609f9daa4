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
        fractions = (_with_interval(level, name) for name in ("oa", "mf1", "miou"))
        table.add_row(f"Level {number}", str(present), f"{level['samples']:,}", *fractions)
    console.print(table)
    notes = (
        [f"In brackets, 95 % intervals from {test['units']:,} blocks, images or objects."] if "units" in test else []
    )
    if "hamming_loss" in test:
        names = ("accuracy", "hamming_loss", "precision", "recall")
        notes.append(", ".join(f"{name.replace('_', ' ')} {_number(test[name])}" for name in names).capitalize())
    else:
        notes.append(
            f"Inconsistent {test['inconsistent']:.2%}, mistake severity {test['mistake_severity']:.2f}, "
            f"hierarchical F1 {test['hierarchical_f1']:.3f}"
        )
    others = test.get("subsets", {}) | ({"the multi-label model": result["compared"]} if "compared" in result else {})
    notes += [
        f"Finest OA of {name} ({own['samples']:,}): {_with_interval(own['levels'][-1], 'oa')}"
        for name, own in others.items()
    ]
    if measured := (result.get("calibration") or {}).get(split):
        before, after = (", ".join(map(_number, measured[when])) for when in ("before", "after"))
        notes.append(f"Calibration error by level: {before} before, {after} after")
    if trusted := test.get("trusted"):
        shares = ", ".join(f"{share or 0:.1%} at level {level}" for level, share in enumerate(trusted["answered"], 1))
        shares += f", {trusted['unanswered'] or 0:.1%} without an answer"
        notes.append(f"Asked for {trusted['min_accuracy']:g}: accuracy {_with_interval(trusted, 'accuracy')}; {shares}")
    lines(console, *notes)


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _with_interval(scores: Result, name: str) -> str:
    interval = scores.get("intervals", {}).get(name)
    return _number(scores[name]) + (f" [{interval[0]:.2f}, {interval[1]:.2f}]" if interval else "")


def trained(console: Console, result: Result) -> None:
    if result["reused"]:
        console.print("This job was trained before. Add --fresh to train it again.")
    elif result["resumed_from_epoch"]:
        console.print(f"Resumed after epoch {result['resumed_from_epoch']}.")
    scores(console, result)
    model = f"Model    {result['model_uri']} (epoch {result['best_epoch']} of {result['epochs']})"
    pace = "Speed    {chips_per_second:,.1f} chips a second, {share_waiting_for_data:.0%} of the time waiting for data"
    lines(console, pace.format(**result["training"]), model, f"Run      {result['run_id']}")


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
        *([] if result["exact"] else ["The counts include cloud and no data. Add --exact for those of training."]),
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
    for counts in result.get("objects", {}).values():
        wrong = "" if counts["disagreements"] is None else f"; {counts['disagreements']:,} disagree with their labels"
        lines(console, f"{counts['classified']:,} of {counts['objects']:,} polygons classified{wrong}")


def areas(console: Console, result: Result) -> None:
    for number, level in enumerate(result["levels"], 1):
        corrected = level["oa"] is not None
        table = new_table(f"Level {number}", "Mapped, ha", *(["Estimated, ha", "95 % interval"] if corrected else []))
        for own in (own for own in level["classes"] if own["mapped"] or own["area"]):
            estimate = [f"{own['area']:,.1f}", "{:,.1f} to {:,.1f}".format(*own["interval"])] if corrected else []
            table.add_row(own["path"][-1], f"{own['mapped']:,.1f}", *estimate)
        console.print(table)
        lines(console, *([f"Overall accuracy {_with_interval(level, 'oa')}"] if corrected else []))
    if result["output"]:
        lines(console, f"Drew {result['points']:,} points into {result['output']}. Fill in their true classes.")
    elif not result["points"]:
        lines(console, "These areas include the map's errors. Draw a sample with --draw to correct them.")


def taxonomy(console: Console, result: Result) -> None:
    branches = {(): Tree(f"{' / '.join(map(str, result['sizes']))} classes")}
    for node in result["nodes"]:
        codes = f"  ({', '.join(map(str, node['codes']))})" if node["codes"] else ""
        branches[tuple(node["path"])] = branches[tuple(node["path"][:-1])].add(node["path"][-1] + codes)
    console.print(branches[()])
