"""Backbones, decoders and methods. Nothing here knows of Ray, MLflow or rasterio."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from landtree.models.backbones.base import Backbone
    from landtree.models.losses.multilabel_targets import LabelSets
    from landtree.models.losses.targets import Targets
    from landtree.models.methods.base import Method, MethodOptions, Outputs
    from landtree.models.model import Model
    from landtree.models.postprocess.tree_decoding import decode
    from landtree.plugins.registry import register_backbone, register_method

# Imported on first use, so that reading a job file need not load torch.
_HOMES = {
    "Backbone": "models.backbones.base",
    "LabelSets": "models.losses.multilabel_targets",
    "Method": "models.methods.base",
    "MethodOptions": "models.methods.base",
    "Model": "models.model",
    "Outputs": "models.methods.base",
    "Targets": "models.losses.targets",
    "decode": "models.postprocess.tree_decoding",
    "register_backbone": "plugins.registry",
    "register_method": "plugins.registry",
}

__all__ = [
    "Backbone",
    "LabelSets",
    "Method",
    "MethodOptions",
    "Model",
    "Outputs",
    "Targets",
    "decode",
    "register_backbone",
    "register_method",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'landtree.models' has no attribute {name!r}")
    return getattr(import_module(f"landtree.{_HOMES[name]}"), name)
