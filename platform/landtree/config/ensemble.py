"""The `auto` and `ensemble` sections of a job."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag, field_validator, model_validator

from landtree.models.config import ModelConfig
from landtree.utils.settings import Settings

Effort = Literal["quick", "standard", "thorough"]

SHARED_TRAIN_KEYS = ("workers", "min_workers", "device", "accelerator")
"""All members run on the same workers, so only the job may set these."""
_MEMBER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")

MemberModel = Annotated[
    Annotated[str, Tag("a trained model")] | Annotated[ModelConfig, Tag("settings")],
    Discriminator(lambda given: "a trained model" if isinstance(given, str) else "settings"),
]


class AutoConfig(Settings):
    effort: Effort = Field("standard", description="More effort buys more candidates, steps and folds.")


class MemberConfig(Settings):
    model: MemberModel = Field(description="A `model` section, or the URI or folder of a trained model.")
    train: dict[str, Any] = Field({}, description="The `train` settings in which it differs from the job.")
    weight: float | None = Field(None, ge=0, description="Its share. By default chosen on validation data.")

    @model_validator(mode="before")
    @classmethod
    def _expand_trained_model(cls, given: Any) -> Any:
        return {"model": str(given)} if isinstance(given, str | Path) else given

    @field_validator("train")
    @classmethod
    def _refuse_shared_keys(cls, train: dict[str, Any]) -> dict[str, Any]:
        for key in SHARED_TRAIN_KEYS:
            if key in train:
                raise ValueError(f"all members run on the same workers. Set train.{key} for the whole job.")
        return train


class EnsembleConfig(Settings):
    members: dict[str, MemberConfig] = Field(min_length=1, description="By name: `model`, `train` and `weight`.")
    folds: int = Field(
        1, ge=1, le=20, description="Judge the members on this many folds of train and val together. 1 judges on val."
    )
    refit: bool = Field(False, description="Then train them on train and val together. Folds always do that.")
    prior_correction: float | None = Field(
        None,
        ge=-1,
        le=1,
        description="Divide by the classes' priors to this power. By default chosen on validation data.",
    )

    @property
    def is_refitted(self) -> bool:
        return self.refit or self.folds > 1

    @model_validator(mode="after")
    def _check_members(self) -> "EnsembleConfig":
        for name, member in self.members.items():
            if not _MEMBER_NAME.fullmatch(name):
                raise ValueError(f"name the member '{name}' with letters, digits, - and _.")
            if isinstance(member.model, str) and (self.is_refitted or member.train):
                raise ValueError(f"'{name}' is trained already, so it takes no `train`, `folds` or `refit`.")
        weights = [member.weight for member in self.members.values()]
        if any(weight is not None for weight in weights) and (None in weights or not any(weights)):
            raise ValueError("give every member a `weight`, not all 0, or give none.")
        if self.folds > 1 and "refit" in self.model_fields_set and not self.refit:
            raise ValueError("with `folds`, the members are always trained again on all of them. Leave `refit` out.")
        return self
