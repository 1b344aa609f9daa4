"""A model as one ONNX graph, from physical values to class codes, checked against torch."""

import json
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from landtree.errors import UserError, describe_error
from landtree.models.model import Model
from landtree.models.postprocess.prediction import apply_temperature
from landtree.models.postprocess.tree_decoding import decode

# The most by which a probability may differ between ONNX Runtime and torch.
TOLERANCE = 1e-3


class _Graph(nn.Module):
    """(N, bands, chip, chip), with NaN for no data, to each level's codes and then each level's probabilities."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model, self.network = model, model.network.eval()
        sizes = enumerate(model.taxonomy.sizes)
        self.codes = [torch.tensor(model.legend.encode(level, np.arange(size)).tolist()) for level, size in sizes]

    def forward(self, values: Tensor) -> tuple[Tensor, ...]:
        model, valid = self.model, (~values.isfinite()).sum(1) == 0
        scores, several = model.forward(model.normalise(values, valid)), model.description.multilabel
        valid = valid if model.description.dense else valid.sum((1, 2)) > 0
        if several:
            present = self.network.method.greatest_leaves((scores[-1].exp() > 0.5).float())
            codes = [torch.where(valid[:, None], level.long(), 255) for level in present]
        else:
            classes = decode(model.taxonomy, scores, model.decoding)
            codes = [torch.where(valid, own[classes[:, n]], model.legend.nodata) for n, own in enumerate(self.codes)]
        return *codes, *(
            apply_temperature(*pair, several).exp() for pair in zip(scores, model.temperatures, strict=True)
        )


def export_onnx(model: Model, file: Path) -> dict[str, Any]:
    """Returns the graph's `outputs` and the `largest_difference` of a probability from torch's."""
    if not all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))):
        raise UserError("Exporting to ONNX needs three packages. Install them: pip install onnx onnxruntime onnxscript")
    levels = range(1, model.taxonomy.depth + 1)
    names = [f"{kind}{level}" for kind in ("level", "probabilities") for level in levels]
    graph = _Graph(model).eval().to(memory_format=torch.contiguous_format)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            program: Any = torch.onnx.export(
                graph,
                (_trial_values(model, 2),),
                input_names=["values"],
                output_names=names,
                dynamic_shapes=[{0: torch.export.Dim("images")}],
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = describe_error(error.__cause__ or error)
        raise UserError(f"This network cannot be written as ONNX ({cause}). Export the folder instead.") from None
    described = {
        "bands": model.bands,
        "nodata": model.legend.nodata,
        "model": model.description.model_dump(mode="json"),
    }
    program.model.metadata_props.update({f"landtree.{key}": json.dumps(value) for key, value in described.items()})
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # These are stack traces, with this machine's paths.
    program.save(file, external_data=False)
    return {"outputs": names, "largest_difference": max(_difference(graph, file, count) for count in (1, 3))}


def _trial_values(model: Model, count: int) -> Tensor:
    inputs, side = model.description.inputs, model.description.chip
    mean, std = torch.tensor([inputs.mean, inputs.std])[..., None, None]
    values = mean + std * torch.randn(count, len(mean), side, side, generator=torch.Generator().manual_seed(count))
    values[0, 0, :2] = torch.nan
    return values


def _difference(graph: _Graph, file: Path, count: int) -> float:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    values, depth = _trial_values(graph.model, count), graph.model.taxonomy.depth
    session = onnxruntime.InferenceSession(file, providers=["CPUExecutionProvider"])
    theirs = session.run(None, {"values": values.numpy()})
    with torch.no_grad():
        ours = [output.numpy() for output in graph(values)]
    difference = float(np.max([np.abs(a - b).max() for a, b in zip(ours[depth:], theirs[depth:], strict=True)]))
    # Classes may differ where two are all but tied.
    agreement = min((a == b).mean() for a, b in zip(ours[:depth], theirs[:depth], strict=True))
    if not difference <= TOLERANCE or agreement < 0.99:
        raise UserError(
            f"The ONNX graph disagrees with torch: probabilities differ by up to {difference:.2g}, and "
            f"{1 - agreement:.1%} of the classes. Nothing was written. Export the folder instead."
        )
    return difference
