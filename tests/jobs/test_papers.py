"""Each paper's grids, for a few steps on generated data. Large networks give way to tiny ones of their family."""

import shutil
from pathlib import Path

import pytest

from landtree import Job, Taxonomy
from landtree.experiments.grids.plan import combinations, is_match
from landtree.experiments.variants import applicable_changes
from landtree.models.model import Model
from landtree.utils.formatting import SEED_KEYS
from tests.generated import store_of, trainer_of
from tests.jobs.layouts import SIDE, write_layouts
from tests.models import tiny

pytestmark = pytest.mark.long

GRIDS = sorted((Path(__file__).parents[2] / "jobs" / "papers").glob("*.yaml"))
STAGES = {"widths": [8, 16, 32, 64], "depths": [1] * 4}
TINY = {
    "resnet": {"name": "test_resnet"},
    "convnext": {"name": "test_convnext"},
    "swin": {"name": "swin_tiny_patch4_window7_224", "arguments": {"embed_dim": 24, "depths": [1] * 4}},
    "deit3": {"name": "deit3_small_patch16_224", "arguments": {"embed_dim": 24, "depth": 3}},
    "segnext": {"name": "segnext_t", **STAGES},
    "lwganet": {"name": "lwganet_l0", **STAGES},
    "mobilenet": {"name": "mobilenetv2_050"},
    "efficientformer": {"name": "efficientformerv2_s0", "arguments": {"depths": [1] * 4, "num_vit": 1}},
    "temporal-swin": {"name": "temporal-swin", "widths": [8], "depths": [2], "heads": [2], "windows": [3]},
    "pixel-transformer": {"name": "pixel-transformer", "width": 8, "layers": 1},
    "convlstm": {"name": "convlstm", "width": 8},
    "lunet": {"name": "lunet", "width": 4},
    "hsi-cnn": {"name": "hsi-cnn", "width": 8},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    write_layouts(folder / "data")
    return folder


def save_untrained_model(path, parts, bands):
    Model(tiny.make_metadata(parts, tree=Taxonomy.load("mm-5b"), bands=bands, chip=SIDE)).save(path)
    return str(path)


def shrink(job, folder):
    """Returns the job with a tiny network, small chips and few epochs, and with any model that it builds on."""
    model = job.model
    changes = {"data.chip": min(job.data.chip, SIDE), "train.epochs": 1, "train.precision": "float32", "tune": None}
    parts = {"decoder": {"name": model.decoder.name, "width": 8}}
    families = [family for family in TINY if model.backbone.name.startswith(family)]
    if families:
        parts["backbone"] = TINY[families[0]]
    changes |= {f"model.{name}": part for name, part in parts.items()}
    if model.method.name == "autoencoder":
        changes |= {"train.epochs": 2, "model.method.autoencoder_epochs": 1, "model.method.classifier": [8]}
    if model.source:
        bands = job.data.band_names or ["red", "green", "blue"]
        path = folder / f"{parts['backbone']['name']}-{len(bands)}"
        changes["model.method.source"] = save_untrained_model(path, parts, bands)
    if job.data.objects.scores:
        bands = [f"band{number}" for number in range(1, 5)]
        changes["data.objects.scores"] = save_untrained_model(folder / "land-cover", {"backbone": "pixel"}, bands)
    return job.varied(changes)


def axis_values(grid, params, changes):
    """Returns the values that a cell exercises. Seeds do not count, and all sizes of a network count as one."""
    if "network" in params:
        params = params | {"network": params["network"].rstrip("sbl")}
    values = {f"{axis}={value}" for axis, value in params.items() if axis in changes or axis in grid.variants}
    return {value for value in values if not any(seed in value for seed in SEED_KEYS)}


@pytest.mark.parametrize("file", GRIDS, ids=lambda file: file.stem)
def test_every_cell_is_valid_and_each_value_of_each_axis_trains(file, folder):
    job = Job.load(shutil.copy(file, folder))
    trained_values = set()
    stores = {}
    for number, cell in enumerate(combinations(job.grid)):
        if any(is_match(cell.params, entry) for entry in job.grid.exclude):
            continue
        changes = applicable_changes(job, cell.changes)
        cell_job = job.varied(changes)  # Raises if the cell is invalid.
        values = axis_values(job.grid, cell.params, changes)
        if values <= trained_values:
            continue
        trained_values |= values

        tiny_job = shrink(cell_job, folder)
        data = tiny_job.data.model_dump_json()
        if data not in stores:
            stores[data] = store_of(tiny_job, folder / "stores")
        trainer = trainer_of(tiny_job, stores[data], folder / f"{file.stem}-{number}")
        trainer.fit()
        assert trainer.run.read("outcome")["test"]["samples"] > 0
    assert len(trained_values) >= 3
