"""A saved model in MLflow's pyfunc flavour. Stored models name this module, so it must keep its name."""

import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from landtree.models.metadata import ModelMetadata
from landtree.taxonomy.legend import Legend

if TYPE_CHECKING:
    from landtree.models.model import Model

MODEL_PATH = "model"
# landtree itself is not listed: an installer would look for that name in a public index, where it is not ours.
_REQUIREMENTS = ("torch", "torchvision", "timm", "segmentation-models-pytorch", "safetensors", "pydantic", "numpy")


def save_pyfunc(destination: Path, model_folder: Path, description: ModelMetadata) -> None:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    place = (-1, -1) if description.dense else ()
    levels, dtype = description.taxonomy.depth, Legend(description.taxonomy).dtype
    outputs = [TensorSpec(dtype, (-1, *place), f"level{number}") for number in range(1, levels + 1)]
    confidences = levels
    if description.multilabel:
        sizes, confidences = description.taxonomy.sizes, description.taxonomy.sizes[-1]
        outputs = [TensorSpec(np.dtype("uint8"), (-1, size), f"level{number}") for number, size in enumerate(sizes, 1)]
    signature = ModelSignature(
        Schema([TensorSpec(np.dtype("float32"), (-1, len(description.inputs.bands), -1, -1))]),
        Schema([*outputs, TensorSpec(np.dtype("float32"), (-1, confidences, *place), "confidence")]),
    )
    # The signature is given, so an example would add nothing but pixels of the user's.
    warnings.filterwarnings("ignore", ".*An input example was not provided")
    mlflow.pyfunc.save_model(
        str(destination),
        loader_module=__name__,
        data_path=str(model_folder),
        signature=signature,
        pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _REQUIREMENTS],
        metadata={"bands": description.inputs.bands, "task": description.task},
    )


class _FromStoredValues:
    """Takes pixel values as the training files stored them."""

    def __init__(self, model: "Model") -> None:
        self.model = model

    def predict(self, model_input: np.ndarray, params: Any = None) -> dict[str, np.ndarray]:
        inputs, stored = self.model.description.inputs, np.asarray(model_input, dtype=np.float32)
        if inputs.nodata is not None:
            with np.errstate(over="ignore"):
                of_image = np.arange(len(inputs.bands))[:, None, None] < len(inputs.image_bands)
                stored = np.where((stored == np.float32(inputs.nodata)) & of_image, np.nan, stored)
        scale, offset = np.array([inputs.scale, inputs.offset], dtype=np.float32)[..., None, None]
        return self.model.predict(stored * scale + offset)


def _load_pyfunc(path: str) -> _FromStoredValues:
    from landtree.models.model import Model

    return _FromStoredValues(Model.load(path))
