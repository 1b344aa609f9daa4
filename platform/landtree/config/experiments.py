"""The `tune` and `grid` sections of a job."""

import json
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from landtree.config.space import SearchRange
from landtree.errors import did_you_mean
from landtree.utils.settings import Settings

_VARIABLE_SECTIONS = ("task", "taxonomy", "data", "model", "train")
_GRID_SECTIONS = (*_VARIABLE_SECTIONS, "auto", "ensemble")


def _check_gpu_share(gpus: float) -> float:
    if not 0 < gpus <= 1:
        raise ValueError("this is a worker's share of one GPU, above 0 and up to 1. For more, set train.workers.")
    return gpus


GpuShare = Annotated[float, AfterValidator(_check_gpu_share)]


class ConcurrencyConfig(Settings):
    concurrency: int | None = Field(
        None, ge=1, description="Runs at once. By default, as many as the cluster has room for."
    )
    gpus: GpuShare | None = Field(None, description="The share of a GPU that each takes, such as 0.25. By default 1.")


class TuneConfig(ConcurrencyConfig):
    trials: int = Field(20, ge=1, le=10_000, description="Raise it to continue a finished sweep.")
    space: dict[str, Any] | None = Field(None, description="A range by setting. By default the method's own.")
    minutes: float | None = Field(None, gt=0, description="After this long, trials stop at the end of their epoch.")
    prune: bool = Field(True, description="Let ASHA stop poor trials.")
    grace: int | None = Field(
        None, ge=1, description="Epochs before ASHA may stop a trial. By default a quarter of `train.epochs`."
    )
    reduction: float = Field(3, gt=1, description="At each rung, one trial in this many goes on.")
    seed: int = Field(0, ge=0, description="Seeds the sampler.")

    @field_validator("space")
    @classmethod
    def _check_space(cls, space: dict[str, Any] | None) -> dict[str, Any] | None:
        for key, given in (space or {}).items():
            _check_can_vary(key, ("data", "model", "train"))
            if key in ("train", "train.monitor"):
                raise ValueError(f"{key} cannot be searched, since train.monitor is the score that compares trials.")
            SearchRange.parse(key, given)
        return space


class GridConfig(ConcurrencyConfig):
    """Every other key is a setting with its list of values."""

    model_config = ConfigDict(extra="allow")
    variants: dict[str, dict[str, dict[str, Any] | None]] = Field(
        {}, description="Further axes, whose values have names and may change several settings together."
    )
    exclude: list[dict[str, Any]] = Field([], description="Cells that match all of an entry are left out.")
    sweep: bool = Field(False, description="Run `tune` for each combination first, and train its seeds with the best.")
    baseline: dict[str, Any] | None = Field(
        None, description="What the others are compared with. By default `{model.method: flat}`."
    )

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each setting, and the names of each set of variants."""
        axes: dict[str, list[Any]] = {name: list(variants) for name, variants in self.variants.items()}
        for key, values in self.listed.items():
            axes[key] = values if isinstance(values, list) else [values]
        return axes

    @property
    def listed(self) -> dict[str, Any]:
        """The settings that are axes, with their values as the job gives them."""
        return self.model_extra or {}

    @field_validator("exclude", mode="before")
    @classmethod
    def _wrap_single_exclusion(cls, given: Any) -> Any:
        return [given] if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _check_axes(self) -> "GridConfig":
        for key, values in self.listed.items():
            _check_can_vary(key, _GRID_SECTIONS, GridConfig.model_fields)
            if isinstance(values, dict):
                raise ValueError(f"{key} takes a list of values. Write dotted keys, as in model.method: [flat, sahc].")
        for name, variants in self.variants.items():
            if name.partition(".")[0] in _VARIABLE_SECTIONS:
                raise ValueError(f"'{name}' is a setting. Give the variants another name, such as 'dataset'.")
            for changes in variants.values():
                for key in changes or {}:
                    _check_can_vary(key, _GRID_SECTIONS)
        for key, values in self.axes.items():
            if len({json.dumps(value, sort_keys=True) for value in values}) < len(values) or not values:
                raise ValueError(f"{key} must list at least one value, and each once.")
        for selector in self.exclude:
            self._check_selector(selector)
        if self.baseline is not None:
            self._check_selector(self.baseline)
        return self

    def _check_selector(self, selector: dict[str, Any]) -> None:
        if not selector:
            raise ValueError("an empty entry of `exclude` or `baseline` would match every cell.")
        for key, wanted in selector.items():
            if key not in self.axes:
                raise ValueError(f"'{key}' is no axis of the grid. {did_you_mean(key, self.axes)}")
            if not any(matches(value, wanted) for value in self.axes[key]):
                raise ValueError(f"the axis {key} has no value {wanted}.")


def matches(value: Any, wanted: Any) -> bool:
    """Whether a value is the wanted one, or one of a wanted list. A name matches that part with any options."""
    if value == wanted or (isinstance(value, dict) and value.get("name") == wanted and wanted is not None):
        return True
    if isinstance(wanted, list):
        return any(matches(value, choice) for choice in wanted)
    return isinstance(value, str) and value == str(wanted)


def _check_can_vary(key: str, sections: tuple[str, ...], other_keys: Iterable[str] = ()) -> None:
    if key.partition(".")[0] not in sections:
        raise ValueError(f"'{key}' is no setting that can vary. {did_you_mean(key, [*sections, *other_keys])}")
