"""The `data` section of a job."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from landtree.bands import spelling
from landtree.runtime.files import is_url, local_path
from landtree.settings import Settings

DEFAULT_FRACTION = 0.15
LARGEST_CHIP = 4096


def anchored(location: str, info: ValidationInfo) -> str:
    """Relative paths start at the job file or, for a job made in Python, at the current folder."""
    if is_url(location):
        return location
    return str(local_path(Path((info.context or {}).get("folder", "")) / Path(location).expanduser()))


def _as_list(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) if isinstance(item, Path) else item for item in values]


Location = Annotated[str, Field(min_length=1), AfterValidator(anchored)]
Locations = Annotated[list[Location], BeforeValidator(_as_list), Field(min_length=1)]


class Labels(Settings):
    path: Locations | None = Field(None, description="Label rasters or polygon files: a file, folder, glob or list.")
    layer: str | None = Field(None, description="The layer, if a polygon file has several.")
    field: str | None = Field(None, description="The attribute that holds a polygon's class code or name.")
    ignore: Annotated[list[int | float | str], BeforeValidator(_as_list)] = Field(
        [], description="Label values, or class folders, that mean unlabelled."
    )
    pair: Literal["auto", "name", "place"] = Field("auto", description="How label files meet their images.")
    crs: str | None = Field(None, description="The CRS of polygon files that state none.")

    @model_validator(mode="before")
    @classmethod
    def _only_a_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str | Path | list) else given


class Split(Settings):
    train: Locations | None = Field(
        None, description="Images, a list file or areas to train on. By default, all that the others leave."
    )
    val: float | Locations | None = Field(
        None, description="A fraction, or images, a list file or areas. By default a `val` folder, or 0.15."
    )
    test: float | Locations | None = Field(None, description="The same for the test split.")
    seed: int = Field(0, ge=0, description="Seeds the drawing of blocks or images.")
    block: int | None = Field(
        None, ge=4, description="The side of a spatial block in pixels. By default 1, 2 or 4 chips."
    )

    @model_validator(mode="after")
    def _leave_room_for_training(self) -> "Split":
        shares = [DEFAULT_FRACTION if share is None else share for share in (self.val, self.test)]
        fractions = [share for share in shares if isinstance(share, float)]
        if min(fractions, default=0) < 0 or sum(fractions) >= 1:
            raise ValueError("`val` and `test` are fractions, such as 0.15, that add up to less than 1.")
        return self


class Data(Settings):
    images: Locations = Field(description="A file, folder, glob or list of them.")
    labels: Labels | None = Field(None, description="For scenes, left out: the folder names are the labels.")
    chip: int | None = Field(
        None, ge=4, le=LARGEST_CHIP, description="The side of a chip in pixels. By default chosen from the data."
    )
    stride: int | None = Field(
        None, ge=1, description="Pixels between training chips. Less than `chip` makes them overlap."
    )
    bands: Annotated[list[int | str], BeforeValidator(_as_list), Field(min_length=1)] | None = Field(
        None, description="The bands to use, by name or by number from 1. By default all."
    )
    band_names: Annotated[list[str], BeforeValidator(_as_list), Field(min_length=1)] | None = Field(
        None, description="Names for the bands of files that carry none."
    )
    split: Split = Split()

    @field_validator("bands", "band_names")
    @classmethod
    def _each_band_once(cls, bands: list[Any] | None) -> list[Any] | None:
        if bands and len({spelling(str(band)) for band in bands}) < len(bands):
            raise ValueError("a band is listed twice.")
        return bands

    @model_validator(mode="after")
    def _stride_fits(self) -> "Data":
        if self.stride and (not self.chip or self.chip % self.stride):
            raise ValueError("`stride` needs a `chip` that is a multiple of it.")
        return self
