"""Checks values against TypedDicts. Unlike a type checker, it also refuses keys that the type does not declare."""

import types
import typing

from landtree.evaluation.results import LevelMetrics


def find_mismatches(value, expected, path="result", registered_metrics=()):
    """Lists where a value differs from its type. `registered_metrics` are the further keys that a level may have."""
    origin = typing.get_origin(expected)
    arguments = typing.get_args(expected)

    def check(inner, inner_type, inner_path):
        return find_mismatches(inner, inner_type, inner_path, registered_metrics)

    if expected is typing.Any:
        return []
    if origin in (typing.Union, types.UnionType):
        alternatives = [check(value, alternative, path) for alternative in arguments]
        return [] if [] in alternatives else max(alternatives, key=len)
    if origin is typing.Literal:
        return [] if value in arguments else [f"{path} is {value!r}"]
    if typing.is_typeddict(expected) and isinstance(value, dict):
        fields = typing.get_type_hints(expected)
        if expected is LevelMetrics:
            fields |= dict.fromkeys(registered_metrics, float | None)
        mismatches = [f"{path} lacks {key}" for key in sorted(expected.__required_keys__ - value.keys())]
        mismatches += [f"{path} has the unknown key {key}" for key in value if key not in fields]
        for key in value.keys() & fields.keys():
            mismatches += check(value[key], fields[key], f"{path}.{key}")
        return mismatches
    if origin is list and isinstance(value, list):
        return [mismatch for item in value for mismatch in check(item, arguments[0], f"{path}[]")]
    if origin is dict and isinstance(value, dict):
        return [mismatch for key in value for mismatch in check(value[key], arguments[1], f"{path}.{key}")]
    if type(value) is expected or (expected is float and isinstance(value, float)):
        return []
    return [f"{path} is {value!r:.40}, not {expected}"]


def assert_matches(value, expected, registered_metrics=()):
    assert find_mismatches(value, expected, registered_metrics=registered_metrics) == []
