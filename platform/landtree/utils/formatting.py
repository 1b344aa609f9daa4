"""Settings and classes as tables and run names show them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

SEEDS = ("train.seed", "data.split.seed", "data.split.fold")
"""The axes of a grid that repeat an experiment, rather than change it."""
METRIC_NAMES = {"oa": "OA", "mf1": "mF1", "miou": "mIoU"}


def format_value(value: Any) -> str:
    if isinstance(value, dict):
        options = ", ".join(f"{key}={format_value(inner)}" for key, inner in value.items() if key != "name")
        return f"{value['name']} ({options})" if "name" in value and options else str(value.get("name", options))
    if isinstance(value, list):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def format_params(params: Mapping[str, Any]) -> str:
    return ", ".join(f"{short_key(key, params)}={format_value(value)}" for key, value in params.items())


def short_key(key: str, keys: Mapping[str, Any]) -> str:
    """The key's last part, unless another ends alike."""
    last = key.removesuffix(".name").rpartition(".")[2]
    return last if sum(other.removesuffix(".name").rpartition(".")[2] == last for other in keys) == 1 else key


def class_labels(paths: Sequence[Sequence[str]]) -> list[str]:
    """Each class's name, or its whole path where the name repeats."""
    counts = Counter(path[-1] for path in paths)
    return [path[-1] if counts[path[-1]] == 1 else " / ".join(path) for path in paths]


def printable(text: str) -> str:
    """With a space for each line break or control character."""
    return "".join(character if character.isprintable() else " " for character in text)
