"""Backbones, decoders and methods. Nothing here knows of Ray, MLflow or rasterio."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from landtree.models.backbones.base import Backbone
    from landtree.models.catalogue import register_backbone, register_method
    from landtree.models.decoding import decode
    from landtree.models.label_sets import LabelSets
    from landtree.models.methods.base import Method, MethodOptions, Outputs
    from landtree.models.saved import Model
    from landtree.models.targets import Targets

# Imported on first use, so that reading a job file need not load torch.
_HOMES = {
    "Backbone": "backbones.base",
    "LabelSets": "label_sets",
    "Method": "methods.base",
    "MethodOptions": "methods.base",
    "Model": "saved",
    "Outputs": "methods.base",
    "Targets": "targets",
    "decode": "decoding",
    "register_backbone": "catalogue",
    "register_method": "catalogue",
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
    return getattr(import_module(f"landtree.models.{_HOMES[name]}"), name)
