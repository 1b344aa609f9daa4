"""Each paper's grids, for a few steps on generated data. Large networks give way to tiny ones of their family."""

import shutil
from pathlib import Path

import pytest

from landtree import Job, Taxonomy
from landtree.experiments.grids.plan import _combinations, is_match
from landtree.experiments.variants import applicable_changes
from landtree.models.model import Model
from landtree.utils.formatting import SEED_KEYS
from tests.generated import store_of, trainer_of
from tests.jobs.layouts import SIDE, write_layouts
from tests.models import tiny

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


def saved_source(path, job, parts, bands):
    Model(tiny.make_metadata(parts, tree=Taxonomy.load("mm-5b"), bands=bands, chip=SIDE)).save(path)
    return str(path)


def shrunk(job, folder):
    model = job.model
    changes = {"data.chip": min(job.data.chip, SIDE), "train.epochs": 1, "train.precision": "float32", "tune": None}
    parts = {"decoder": {"name": model.decoder.name, "width": 8}}
    if family := next((family for family in TINY if model.backbone.name.startswith(family)), None):
        parts["backbone"] = TINY[family]
    changes |= {f"model.{name}": part for name, part in parts.items()}
    if model.method.name == "autoencoder":
        changes |= {"train.epochs": 2, "model.method.autoencoder_epochs": 1, "model.method.classifier": [8]}
    if model.source:
        bands = job.data.band_names or ["red", "green", "blue"]
        changes["model.method.source"] = saved_source(
            folder / f"{parts['backbone']['name']}-{len(bands)}", job, parts, bands
        )
    if job.data.objects.scores:
        bands = [f"band{number}" for number in range(1, 5)]
        changes["data.objects.scores"] = saved_source(folder / "land-cover", job, {"backbone": "pixel"}, bands)
    return job.varied(changes)


@pytest.mark.parametrize("file", GRIDS, ids=lambda file: file.stem)
def test_every_cell_is_valid_and_each_value_of_each_axis_trains(file, folder):
    job, seen, stores = Job.load(shutil.copy(file, folder)), set(), {}
    for number, (params, changes) in enumerate(_combinations(job.grid)):
        if any(is_match(params, entry) for entry in job.grid.exclude):
            continue
        kept = applicable_changes(job, changes)
        cell = job.varied(kept)
        family = {"network": params["network"].rstrip("sbl")} if "network" in params else {}
        values = {str(pair) for pair in (params | family).items() if pair[0] in (*kept, *job.grid.variants)}
        if not (values := {own for own in values if not any(seed in own for seed in SEED_KEYS)} - seen):
            continue
        seen, cell = seen | values, shrunk(cell, folder)
        key = cell.data.model_dump_json()
        stores[key] = stores.get(key) or store_of(cell, folder / "stores")
        loop = trainer_of(cell, stores[key], folder / f"{file.stem}-{number}")
        loop.fit()
        assert loop.run.read("outcome")["test"]["samples"] > 0
    assert len(seen) >= 3
