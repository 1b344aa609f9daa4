"""What `check` and `train` print about `auto` and ensembles."""

from rich.console import Console
from rich.table import Table

from landtree.cli.views.common import format_number, new_table, print_lines
from landtree.commands.results import TrainResult
from landtree.evaluation.results import Metrics
from landtree.experiments.auto.plan import AutoPlan
from landtree.reports.choice import describe_choice, format_duration


def print_plan(console: Console, plan: AutoPlan) -> None:
    facts = plan["fingerprint"]
    lines = [
        "",
        f"The plan of auto, at {plan['effort']} effort, for {facts['labels']:,} labels of {facts['classes']} classes "
        f"and {'a GPU' if facts['gpus'] else 'no GPU'}:",
    ]
    for candidate in plan["candidates"]:
        steps = candidate["train"].get("steps")
        budget = f" ({steps:,} steps)" if steps else ""
        lines.append(f"  {candidate['name']}{budget}: {candidate['reason']}")
    print_lines(console, *lines, plan["reason"], "")


def print_choice(console: Console, result: TrainResult) -> None:
    """Prints the candidates, what won and why, and each class's test score beside the forest's."""
    table = new_table("Candidate", "Val OA", "Val mIoU", "Weight", "A full tile")
    for candidate in result["candidates"]:
        finest = candidate["val"]["levels"][-1]
        scores = [format_number(finest["oa"]), format_number(finest["miou"]), f"{candidate['weight']:.2f}"]
        table.add_row(candidate["name"], *scores, format_duration(candidate["seconds_per_tile"]))
    console.print(table)
    console.print(describe_choice(result["candidates"], result["selection"]))
    if result["test"]:
        console.print(_class_table(result["test"], result["baseline"]))


def _class_table(test: Metrics, baseline: Metrics | None) -> Table:
    columns = {"This model": test} | ({"Forest": baseline} if baseline else {})
    levels = [metrics["levels"][-1] for metrics in columns.values()]
    table = new_table("Test IoU", "Samples", *columns)
    for scores in zip(*(level["classes"] for level in levels), strict=True):
        if scores[0]["support"]:
            ious = [format_number(model_scores["iou"]) for model_scores in scores]
            table.add_row(scores[0]["path"][-1], f"{scores[0]['support']:,}", *ious)
    table.add_section()
    table.add_row("mIoU", "", *(format_number(level["miou"]) for level in levels))
    table.add_row("OA", "", *(format_number(level["oa"]) for level in levels))
    return table
