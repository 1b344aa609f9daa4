"""The parameters and tags that describe a job's run in MLflow."""

import json
import platform
import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from landtree.models.metadata import ModelMetadata
from landtree.registry.cards import taxonomy_name

PARENT_TAG = "mlflow.parentRunId"
VERSION_TAG_PREFIX = "version."
_LIBRARIES = ("landtree", "torch", "timm", "segmentation-models-pytorch", "ray", "mlflow", "rasterio", "numpy")
_SETTING_NAME = re.compile(r"[a-z_][a-z0-9_]{0,39}")


def resolved_settings(metadata: ModelMetadata) -> dict[str, Any]:
    """Returns the settings of a model's job, with the architecture as it was built."""
    if "model" not in metadata.job:  # An ensemble whose members are not chosen yet.
        return metadata.job
    parent = {"from": metadata.fine_tuned_from.uri} if metadata.fine_tuned_from else {}
    return metadata.job | {"model": metadata.architecture | parent}


def flatten_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Turns nested settings into MLflow's parameters, with dotted names such as `train.lr`."""
    params: dict[str, str] = {}
    for key, value in settings.items():
        # A mapping whose keys are the user's own text stays one value, since MLflow would refuse such names.
        if isinstance(value, dict) and all(_SETTING_NAME.fullmatch(name) for name in value):
            params |= flatten_settings(value, f"{prefix}{key}.")
        elif value is not None:
            params[prefix + key] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return params


def model_tags(metadata: ModelMetadata) -> dict[str, str]:
    """Returns the tags that runs can be searched by."""
    return {
        "landtree.task": metadata.task,
        "landtree.taxonomy": taxonomy_name(metadata),
        "landtree.bands": json.dumps(metadata.inputs.bands),
        "landtree.data_fingerprint": metadata.data_fingerprint,
        "landtree.method": metadata.architecture["method"]["name"],
        "landtree.backbone": metadata.architecture["backbone"]["name"],
    }


@cache
def version_tags() -> dict[str, str]:
    """Returns the versions of the main libraries and of Python, as tags."""
    versions = {name: version(name) for name in _LIBRARIES} | {"python": platform.python_version()}
    return {VERSION_TAG_PREFIX + name: number for name, number in versions.items()}


def read_versions(tags: Mapping[str, str]) -> dict[str, str]:
    """Returns the versions that a run's tags record, by library."""
    return {
        name.removeprefix(VERSION_TAG_PREFIX): number
        for name, number in tags.items()
        if name.startswith(VERSION_TAG_PREFIX)
    }
