"""Registry lookups, for people."""

from rich.console import Console

from landtree.cli.views import Result, lines, new_table, scores
from landtree.errors import format_list
from landtree.storage.text import dump_yaml

_MOST_MODELS = 50


def _score(score: float | None) -> str:
    return "-" if score is None else f"{score:.4f}" if score < 100 else f"{score:,.0f}"


def listed(console: Console, result: Result) -> None:
    models = result["models"][: _MOST_MODELS if len(result["models"]) == result["total"] else None]
    if not models:
        return lines(console, "No registered model passes these filters.")
    table = new_table("Model", "Method", "Backbone", "Data", "Score")
    for model in models:
        name = " @".join([model["model_uri"], *model["aliases"]])
        table.add_row(name, model["method"], model["backbone"], model["data_fingerprint"][:6], _score(model["score"]))
    console.print(table)
    caveats = dict.fromkeys(
        f"Data {own['data_fingerprint'][:6]}: {text}" for own in models for text in own.get("caveats", ())
    )
    more = f" Showing {len(models)}; --limit shows more." if len(models) < result["total"] else ""
    lines(console, *caveats, f"Models: {result['total']}, by {result['ranked_by']['text']}.{more}")


def best(console: Console, result: Result) -> None:
    """The URI alone on standard output, so that it can be passed on."""
    about = f"{result['method']} on {result['backbone']}: {_score(result['score'])} in {result['ranked_by']['text']}"
    errors = Console(stderr=True, markup=False, emoji=False, highlight=False)
    lines(errors, f"{about}, the best of {result['candidates']}.", *result.get("caveats", ()))
    lines(console, result["model_uri"])


def lineage(console: Console, result: Result) -> None:
    facts = {
        "Model": " @".join([result["model_uri"] or result["name"], *result["aliases"]]),
        "Created": result["created"],
        "Run": result["run_id"],
        "Task": f"{result['task']}, {result['taxonomy']} ({' / '.join(map(str, result['sizes']))} classes)",
        "Network": f"{result['method']} on {result['backbone']}",
        "Bands": format_list(result["bands"], 16) + (f" ({result['sensor']})" if result["sensor"] else ""),
        "Data": result["data_fingerprint"],
        "Epoch": result["best_epoch"] and f"{result['best_epoch']} of {result['epochs']}",
        "Versions": ", ".join(f"{name} {version}" for name, version in sorted(result["versions"].items())),
    }
    lines(console, *(f"{name:9}{text}" for name, text in facts.items() if text))
    for split in ("val", "test"):
        if result[split] and "samples" in result[split]:
            scores(console, result, split)
    lines(console, "", dump_yaml(result["job"]).rstrip())


def promoted(console: Console, result: Result) -> None:
    previous = result["previous"] and result["previous"]["model_uri"]
    before = f" It was {previous}." if previous not in (None, result["model_uri"]) else ""
    lines(console, f"{result['alias_uri']} is {result['model_uri']}.{before}")


def exported(console: Console, result: Result) -> None:
    gap = result.get("largest_difference")
    lines(console, result["path"], *([] if gap is None else [f"Its probabilities are within {gap:.1e} of torch's."]))


def served(console: Console, result: Result) -> None:
    lines(console, result["url"])
