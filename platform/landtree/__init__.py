"""Hierarchical land-cover models: from tiles to a registered model to maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from landtree.commands.check import check
    from landtree.commands.demo import demo
    from landtree.commands.evaluate import evaluate
    from landtree.commands.init import init
    from landtree.commands.load import load_model
    from landtree.commands.predict import predict
    from landtree.commands.prepare import prepare
    from landtree.commands.train import train
    from landtree.config.job import Job
    from landtree.errors import UserError
    from landtree.imagery.sources import open_scene
    from landtree.models.catalogue import register_backbone, register_method
    from landtree.taxonomy import Taxonomy

# Imported on first use: torch, Ray and MLflow each take seconds to load.
_HOMES = {
    "Job": "config.job",
    "Taxonomy": "taxonomy",
    "UserError": "errors",
    "check": "commands.check",
    "demo": "commands.demo",
    "evaluate": "commands.evaluate",
    "init": "commands.init",
    "load_model": "commands.load",
    "open_scene": "imagery.sources",
    "predict": "commands.predict",
    "prepare": "commands.prepare",
    "register_backbone": "models.catalogue",
    "register_method": "models.catalogue",
    "train": "commands.train",
}

__all__ = [
    "Job",
    "Taxonomy",
    "UserError",
    "check",
    "demo",
    "evaluate",
    "init",
    "load_model",
    "open_scene",
    "predict",
    "prepare",
    "register_backbone",
    "register_method",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'landtree' has no attribute {name!r}")
    return getattr(import_module(f"landtree.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
