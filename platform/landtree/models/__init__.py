"""Trained models, and the types from which plug-ins build backbones, methods and losses.

Nothing in this package knows of Ray, MLflow or rasterio.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from landtree.models.backbones.base import Backbone, BackboneOptions, FeatureTap
    from landtree.models.encoder_decoder import EncoderDecoder
    from landtree.models.input_spec import InputSpec
    from landtree.models.losses.base import Loss, LossOptions, MultilabelBatch, SingleLabelBatch
    from landtree.models.losses.batch_samples import BatchSamples
    from landtree.models.losses.multilabel_targets import LabelSets
    from landtree.models.losses.targets import Targets
    from landtree.models.losses.terms import LossTerms
    from landtree.models.metadata import ModelMetadata, SourceModel
    from landtree.models.methods.base import Method, MethodOptions
    from landtree.models.methods.hook_types import Outputs, Stage
    from landtree.models.model import Model
    from landtree.models.postprocess.prediction import Prediction
    from landtree.models.postprocess.tree_decoding import decode
    from landtree.models.predict_options import PredictOptions
    from landtree.plugins.registry import register_backbone, register_loss, register_method

# Each name is imported from its module on first use, so that reading a job file need not load torch.
_MODULES = {
    "Backbone": "landtree.models.backbones.base",
    "BackboneOptions": "landtree.models.backbones.base",
    "BatchSamples": "landtree.models.losses.batch_samples",
    "EncoderDecoder": "landtree.models.encoder_decoder",
    "FeatureTap": "landtree.models.backbones.base",
    "InputSpec": "landtree.models.input_spec",
    "LabelSets": "landtree.models.losses.multilabel_targets",
    "Loss": "landtree.models.losses.base",
    "LossOptions": "landtree.models.losses.base",
    "LossTerms": "landtree.models.losses.terms",
    "Method": "landtree.models.methods.base",
    "MethodOptions": "landtree.models.methods.base",
    "Model": "landtree.models.model",
    "ModelMetadata": "landtree.models.metadata",
    "MultilabelBatch": "landtree.models.losses.base",
    "Outputs": "landtree.models.methods.hook_types",
    "PredictOptions": "landtree.models.predict_options",
    "Prediction": "landtree.models.postprocess.prediction",
    "SingleLabelBatch": "landtree.models.losses.base",
    "SourceModel": "landtree.models.metadata",
    "Stage": "landtree.models.methods.hook_types",
    "Targets": "landtree.models.losses.targets",
    "decode": "landtree.models.postprocess.tree_decoding",
    "register_backbone": "landtree.plugins.registry",
    "register_loss": "landtree.plugins.registry",
    "register_method": "landtree.plugins.registry",
}

__all__ = [
    "Backbone",
    "BackboneOptions",
    "BatchSamples",
    "EncoderDecoder",
    "FeatureTap",
    "InputSpec",
    "LabelSets",
    "Loss",
    "LossOptions",
    "LossTerms",
    "Method",
    "MethodOptions",
    "Model",
    "ModelMetadata",
    "MultilabelBatch",
    "Outputs",
    "PredictOptions",
    "Prediction",
    "SingleLabelBatch",
    "SourceModel",
    "Stage",
    "Targets",
    "decode",
    "register_backbone",
    "register_loss",
    "register_method",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'landtree.models' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
