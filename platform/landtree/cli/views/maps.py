"""What `predict` and `area` print."""

from rich.console import Console

from landtree.cli.views.common import format_with_interval, new_table, print_lines
from landtree.commands.results import AreaResult, PredictResult
from landtree.commands.results.maps import LevelAreas


def print_prediction(console: Console, result: PredictResult) -> None:
    print_lines(console, *result["outputs"])
    for counts in result.get("objects", {}).values():
        line = f"{counts['classified']:,} of {counts['objects']:,} polygons classified"
        if counts["disagreements"] is not None:
            line += f"; {counts['disagreements']:,} disagree with their labels"
        print_lines(console, line)


def print_areas(console: Console, result: AreaResult) -> None:
    for number, level in enumerate(result["levels"], 1):
        _print_level_areas(console, number, level)
    if result["output"]:
        print_lines(console, f"Drew {result['points']:,} points into {result['output']}. Fill in their true classes.")
    elif not result["points"]:
        print_lines(console, "These areas include the map's errors. Draw a sample with --draw to correct them.")


def _print_level_areas(console: Console, number: int, level: LevelAreas) -> None:
    is_corrected = level["oa"] is not None
    headings = ["Mapped, ha", "Estimated, ha", "95 % interval"] if is_corrected else ["Mapped, ha"]
    table = new_table(f"Level {number}", *headings)
    for entry in level["classes"]:
        if not entry["mapped"] and not entry["area"]:
            continue
        cells = [f"{entry['mapped']:,.1f}"]
        if entry["interval"]:
            low, high = entry["interval"]
            cells += [f"{entry['area']:,.1f}", f"{low:,.1f} to {high:,.1f}"]
        table.add_row(entry["path"][-1], *cells)
    console.print(table)
    print_lines(console, f"Overall accuracy {format_with_interval(level, 'oa')}" if is_corrected else "")
