"""Settings that hold paths, which are made absolute as the job is read."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from landtree.storage.paths import is_url, to_location


def resolve_path(location: str, info: ValidationInfo) -> str:
    """Relative paths start at the job file or, for a job made in Python, at the current folder."""
    if is_url(location):
        return location
    folder = (info.context or {}).get("folder", Path())
    if "\\" in location and not os.path.lexists(str(folder / location)):  # Written on Windows.
        location = location.replace("\\", "/")
    path = Path(location).expanduser()
    return str(to_location(path if path.is_absolute() else folder / path))


def resolve_model_path(model: str, info: ValidationInfo) -> str:
    """A model's URI stays as it is, and its folder is resolved like any path."""
    return model if model.startswith(("models:", "runs:")) else resolve_path(model, info)


def _as_list(value: Any) -> list[Any]:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, Path) else item for item in values]


OneOrMany = BeforeValidator(_as_list)
"""Lets a list be given as its one item."""
PathSetting = Annotated[str, Field(min_length=1), AfterValidator(resolve_path)]
PathListSetting = Annotated[list[PathSetting], OneOrMany, Field(min_length=1)]
