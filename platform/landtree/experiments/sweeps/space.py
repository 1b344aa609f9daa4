"""The space that a sweep searches, and the job's own place in it."""

from collections.abc import Collection
from typing import Any

from landtree.config.job import Job
from landtree.config.space import SearchRange
from landtree.errors import UserError
from landtree.experiments.variants import applicable
from landtree.plugins.registry import METHODS
from landtree.taxonomy import Taxonomy

Space = dict[str, SearchRange]


def search_space(job: Job, taxonomy: Taxonomy, fixed: Collection[str] | None = None) -> Space:
    """In a grid, `fixed` are the settings that the cell decides, and options that its method lacks are left out."""
    given = job.tune.space if job.tune else None
    method = job.model.method
    ranges = given or METHODS[method.name].search_space(method.options(), taxonomy)
    space = {}
    for key, written in ranges.items():
        if key in (fixed or ()) or (fixed is not None and not applicable(job, {key: None})):
            continue
        space[key] = SearchRange.parse(key, written)
        if space[key] == SearchRange("simplex"):
            own = _setting(job, key)
            space[key] = SearchRange("simplex", (len(own) if isinstance(own, list) else taxonomy.depth,))
    if not space:
        raise UserError(f"tune.space leaves nothing to search for the method {method.name}.")
    if given:
        _check_ranges(job, space)
    return space


def _check_ranges(job: Job, space: Space) -> None:
    """Each range must suit the job or, for an option, one of the methods or backbones that are searched."""
    parts = [{key: value} for key, own in space.items() if own.kind == "choice" for value in own.values]
    parts = [part for part in parts if next(iter(part)).removesuffix(".name").count(".") == 1]
    for key, own in space.items():
        try:
            holder = next((part for part in [{}, *parts] if key in applicable(job, part | {key: own.values[0]})), {})
            for value in own.extremes():
                job.varied(holder | {key: value})
        except UserError as error:
            raise UserError(f"tune.space: {key}: {str(error).removeprefix('The job: ')}") from None


def own_values(job: Job, taxonomy: Taxonomy, space: Space) -> dict[str, Any]:
    """What the job trains with as it stands, also where that is a default."""
    values = {key: _setting(job, key) for key in applicable(job, dict.fromkeys(k for k in space if k.count(".") > 1))}
    values = {key: values.get(key, _setting(job, key)) for key in space if key in values or key.count(".") <= 1}
    if values.get("model.method.level_weights", ...) is None:
        method = METHODS[job.model.method.name](1, taxonomy, job.model.method.options())
        values["model.method.level_weights"] = method.level_weights
    return values


def _setting(job: Job, key: str) -> Any:
    is_option = key.startswith("model.") and key.count(".") > 1
    value: Any = job.model_dump(mode="json") | {"model": job.model.complete()}
    if not is_option and key.startswith("model."):
        written = job.model.model_dump(mode="json", exclude_defaults=True).get(key.removeprefix("model."))
        if isinstance(written, dict) and set(written) - {"name"}:
            return {"name": value["model"][key.removeprefix("model.")]["name"]} | written
    for name in key.split("."):
        value = value.get(name) if isinstance(value, dict) else None
    return value["name"] if isinstance(value, dict) and "name" in value else value
