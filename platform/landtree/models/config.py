"""The `model` section of a job, which a saved model carries too. Torch loads only to check the names."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from landtree.plugins.component import ComponentConfig
from landtree.plugins.registry import BACKBONES, METHODS
from landtree.utils.settings import Settings

Decoding = Literal["path", "top-down", "bottom-up", "independent"]
Precision = Literal["auto", "float32", "bfloat16", "float16"]


class MethodConfig(ComponentConfig):
    registry = METHODS

    name: str = "haf"


class DecoderConfig(ComponentConfig):
    name: str = "unet"

    def options_type(self) -> type[Settings]:
        from landtree.models.decoders.smp import decoder_options

        return decoder_options(self.name)


class BackboneConfig(ComponentConfig):
    registry = BACKBONES

    name: str = "resnet18"
    pretrained: bool | str = Field(False, description="true for timm's hub, or a file of weights.")
    pretrained_bands: list[str] | None = Field(
        None, description="The bands that the weights were trained on. By default red, green, blue."
    )

    @field_validator("pretrained", mode="before")
    @classmethod
    def _path_as_text(cls, given: Any) -> Any:
        return str(given) if isinstance(given, Path) else given

    def is_timm(self) -> bool:
        return self.name not in BACKBONES.entries()

    def options_type(self) -> type[Settings]:
        if not self.is_timm():
            return BACKBONES[self.name].Options
        from landtree.models.backbones.timm import timm_options

        return timm_options(self.name)


class ModelConfig(Settings):
    backbone: BackboneConfig = Field(BackboneConfig(), description="Any timm name, or one of ours.")
    decoder: DecoderConfig = Field(DecoderConfig(), description="For segmentation. `pixel` needs none.")
    method: MethodConfig = Field(
        MethodConfig(), description="The head and its loss. For `multilabel`, by default `multihead`."
    )
    decode: Decoding = Field(
        "path", description="How scores become classes. Some methods change this: `haf` to `bottom-up`."
    )
    flips: bool = Field(False, description="Predict the mean over an image's four mirrorings, at four times the cost.")

    @field_validator("backbone", "decoder", "method")
    @classmethod
    def _known_with_valid_options(cls, part: ComponentConfig) -> ComponentConfig:
        part.check_options()
        return part

    @model_validator(mode="after")
    def _usual_parts(self) -> "ModelConfig":
        """They stay unset, so that they follow when an override changes the method or the backbone."""
        given, values = self.model_fields_set, self.__dict__
        if "method" in given:
            method = METHODS[self.method.name]
            if "decode" not in given:
                values["decode"] = method.usual_decoding
            if "backbone" not in given and method.usual_backbone:
                values["backbone"] = BackboneConfig(**method.usual_backbone)
        elif "decode" not in given:
            values["decode"] = "bottom-up"  # The default method's. Asking it would load torch.
        if "backbone" in given and "decoder" not in given and not self.backbone.is_timm():
            values["decoder"] = DecoderConfig(name=BACKBONES[self.backbone.name].usual_decoder or self.decoder.name)
        return self

    def for_label_sets(self) -> "ModelConfig":
        """The default method chooses one path, so `multihead` stands in for it, unset too."""
        if "method" in self.model_fields_set:
            return self
        other = self.model_copy()
        other.__dict__["method"] = MethodConfig(name="multihead")
        return other

    @property
    def source(self) -> str | None:
        """The model that the method is transferred from."""
        return (self.method.model_extra or {}).get("source") if self.method.name == "translu" else None

    def complete(self) -> dict[str, Any]:
        parts = {name: getattr(self, name).complete() for name in ("backbone", "decoder", "method")}
        return parts | {"decode": self.decode, "flips": self.flips}
