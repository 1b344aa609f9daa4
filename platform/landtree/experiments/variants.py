"""Changing settings of a job for a trial or a cell."""

from collections.abc import Mapping
from typing import Any

from landtree.config.job import Job
from landtree.storage.files import digest

# These leave the validation and test ground as it is.
SAME_GROUND = ("data.bands", "data.band_names", "data.stride", "data.offset", "data.sensor")
_PARTS = ("model.method", "model.backbone", "model.decoder")


def split_key(job: Job) -> str:
    """The same for jobs whose scores can be compared, split seed by split seed."""
    data = {key: value for key, value in job.record()["data"].items() if f"data.{key}" not in SAME_GROUND}
    return digest([job.task, job.taxonomy, data | {"split": data["split"] | {"seed": None, "fold": None}}])


def _option(key: str) -> tuple[str, str] | None:
    """The part and the option that a key such as `model.method.level_weights` names."""
    part = next((part for part in _PARTS if key.startswith(f"{part}.")), None)
    name = key.removeprefix(f"{part}.").partition(".")[0]
    return None if part is None or name == "name" else (part.removeprefix("model."), name)


def applicable(job: Job, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Without the options that the chosen method, backbone or decoder lacks."""
    options = {key: option for key in changes if (option := _option(key))}
    if not options:
        return dict(changes)
    model = job.varied({key: value for key, value in changes.items() if key not in options}).model

    def is_known(part: str, name: str) -> bool:
        chosen = getattr(model, part)
        return name in type(chosen).model_fields or name in chosen.options_type().model_fields

    return {key: value for key, value in changes.items() if key not in options or is_known(*options[key])}
