"""A saved model in MLflow's pyfunc flavour. Stored models name this module, so it must keep its name."""

import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from landtree.models.metadata import ModelMetadata
from landtree.taxonomy.legend import Legend

if TYPE_CHECKING:
    from mlflow.models import ModelSignature

    from landtree.models.model import Model

MODEL_PATH = "model"
"""The model's folder among its run's artifacts."""
# landtree itself is not listed: an installer would look for that name in a public index, where it is not ours.
_REQUIREMENTS = ("torch", "torchvision", "timm", "segmentation-models-pytorch", "safetensors", "pydantic", "numpy")
_ANY_SIZE = -1


def save_pyfunc(destination: Path, model_folder: Path, metadata: ModelMetadata) -> None:
    """Wraps a saved model so that `mlflow.pyfunc.load_model` can load it."""
    import mlflow.pyfunc

    # The signature is given, so an example would add nothing but pixels of the user's.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(destination),
        loader_module=__name__,
        data_path=str(model_folder),
        signature=_build_signature(metadata),
        pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _REQUIREMENTS],
        metadata={"bands": metadata.inputs.bands, "task": metadata.task},
    )


def _build_signature(metadata: ModelMetadata) -> "ModelSignature":
    """Describes the input and the outputs of `Model.predict` for a batch."""
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    taxonomy = metadata.taxonomy
    if metadata.task_spec.multilabel:
        level_dtype: np.dtype = np.dtype("uint8")
        level_shapes: list[tuple[int, ...]] = [(size,) for size in taxonomy.sizes]
        confidence_shape: tuple[int, ...] = (taxonomy.sizes[-1],)
    else:
        pixel_axes = (_ANY_SIZE, _ANY_SIZE) if metadata.task_spec.dense else ()
        level_dtype = Legend(taxonomy).dtype
        level_shapes = [pixel_axes] * taxonomy.depth
        confidence_shape = (taxonomy.depth, *pixel_axes)

    float32 = np.dtype("float32")
    images = TensorSpec(float32, (_ANY_SIZE, len(metadata.inputs.bands), _ANY_SIZE, _ANY_SIZE))
    levels = [
        TensorSpec(level_dtype, (_ANY_SIZE, *shape), f"level{number}") for number, shape in enumerate(level_shapes, 1)
    ]
    confidence = TensorSpec(float32, (_ANY_SIZE, *confidence_shape), "confidence")
    return ModelSignature(Schema([images]), Schema([*levels, confidence]))


class _StoredValuesModel:
    """A model that takes pixel values as the training files stored them, before their scale and offset."""

    def __init__(self, model: "Model") -> None:
        self.model = model

    def predict(self, model_input: np.ndarray, params: Any = None) -> dict[str, np.ndarray]:
        inputs = self.model.metadata.inputs
        stored = np.asarray(model_input, dtype=np.float32)
        if inputs.nodata is not None:
            # An object's mask and further layers may well hold the image's nodata value.
            is_image_band = np.arange(len(inputs.bands))[:, None, None] < len(inputs.image_bands)
            with np.errstate(over="ignore"):
                is_nodata = stored == np.float32(inputs.nodata)
            stored = np.where(is_nodata & is_image_band, np.nan, stored)
        scale, offset = np.array([inputs.scale, inputs.offset], dtype=np.float32)[..., None, None]
        return self.model.predict(stored * scale + offset)


def _load_pyfunc(path: str) -> _StoredValuesModel:
    """MLflow calls this, by its name, to load a registered model."""
    from landtree.models.model import Model

    return _StoredValuesModel(Model.load(path))
