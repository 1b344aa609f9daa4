"""Hierarchical land-cover models: from tiles to a registered model to maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from landtree.plugins import registry as _registry

if TYPE_CHECKING:
    from landtree.commands.area import area
    from landtree.commands.check import check
    from landtree.commands.demo import demo
    from landtree.commands.evaluate import evaluate
    from landtree.commands.export import export_model
    from landtree.commands.grid import grid
    from landtree.commands.init import init
    from landtree.commands.jobs import job_logs, job_status, list_jobs, stop_job
    from landtree.commands.load import load_model
    from landtree.commands.models import best_model, list_models, promote_model, show_model
    from landtree.commands.predict import predict
    from landtree.commands.prepare import prepare
    from landtree.commands.report import report
    from landtree.commands.submit import submit
    from landtree.commands.train import train
    from landtree.commands.tune import tune
    from landtree.commands.ui import ui
    from landtree.config.job import Job
    from landtree.errors import UserError
    from landtree.imagery.sources.open import open_scene
    from landtree.plugins.registry import register_backbone, register_method
    from landtree.taxonomy import Taxonomy

# The registries lie below all that they hold, so they are told here where the built-in parts are.
_registry.METHODS.package = "landtree.models.methods"
_registry.BACKBONES.package = "landtree.models.backbones"
_registry.SOURCES.package = "landtree.imagery.sources"
_registry.TRANSFORMS.package = "landtree.training.transforms"
_registry.SAMPLERS.package = "landtree.chips.samplers"
_registry.LOSSES.package = "landtree.models.losses"
_registry.METRICS.package = "landtree.evaluation.metrics"

# Imported on first use: torch, Ray and MLflow each take seconds to load.
_HOMES = {
    "Job": "config.job",
    "Taxonomy": "taxonomy",
    "UserError": "errors",
    "area": "commands.area",
    "best_model": "commands.models",
    "check": "commands.check",
    "demo": "commands.demo",
    "evaluate": "commands.evaluate",
    "export_model": "commands.export",
    "grid": "commands.grid",
    "init": "commands.init",
    "job_logs": "commands.jobs",
    "job_status": "commands.jobs",
    "list_jobs": "commands.jobs",
    "list_models": "commands.models",
    "load_model": "commands.load",
    "open_scene": "imagery.sources.open",
    "predict": "commands.predict",
    "prepare": "commands.prepare",
    "promote_model": "commands.models",
    "register_backbone": "plugins.registry",
    "register_method": "plugins.registry",
    "report": "commands.report",
    "show_model": "commands.models",
    "stop_job": "commands.jobs",
    "submit": "commands.submit",
    "train": "commands.train",
    "tune": "commands.tune",
    "ui": "commands.ui",
}

__all__ = [
    "Job",
    "Taxonomy",
    "UserError",
    "area",
    "best_model",
    "check",
    "demo",
    "evaluate",
    "export_model",
    "grid",
    "init",
    "job_logs",
    "job_status",
    "list_jobs",
    "list_models",
    "load_model",
    "open_scene",
    "predict",
    "prepare",
    "promote_model",
    "register_backbone",
    "register_method",
    "report",
    "show_model",
    "stop_job",
    "submit",
    "train",
    "tune",
    "ui",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'landtree' has no attribute {name!r}")
    return getattr(import_module(f"landtree.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
