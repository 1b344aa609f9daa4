"""A job's split as a torch Dataset."""

import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from landtree.chips.loading.collate import to_tensors
from landtree.commands.dataset import load_dataset
from landtree.errors import ConfigError
from landtree.models.model import Model
from landtree.registry.files import load_pinned
from landtree.training.build_model import build_metadata
from tests.generated import (
    BANDS,
    all_chips,
    fields,
    image_of,
    load_job,
    store_of,
    with_method,
    write_class_folders,
    write_job,
    write_parcels,
    write_raster,
    write_site,
)

TASKS = ("segmentation", "scene", "scene-patches", "multilabel", "multilabel-patches", "object")


def write_task(folder, task):
    if task == "object":
        return load_job(write_parcels(folder, count=6))
    if task == "segmentation" or task.endswith("-patches"):
        return load_job(write_site(folder), f"task={task.removesuffix('-patches')}", "model.method=flat")
    images = write_class_folders(folder / "images", per_class=4)
    if task == "scene":
        write_job(folder, task, images="images")
    else:
        rows = [f"{file.name},{file.name[0]};water" for file in images.rglob("*.*")]
        (folder / "labels.csv").write_text("\n".join(["image,labels", *rows]))
        write_job(folder, task, images="images", labels="labels.csv")
    return load_job(folder, "model.method=flat")


def read_whole(dataset, **options):
    return next(iter(DataLoader(dataset, batch_size=len(dataset), **options)))


@pytest.fixture
def dataset(site, tmp_path):
    return load_dataset(site / "job.yaml", workspace=tmp_path)


@pytest.mark.parametrize("task", TASKS)
def test_a_data_loader_gives_what_training_sees(tmp_path, tree, task):
    job = write_task(tmp_path, task)
    dataset = load_dataset(job, "val", workspace=tmp_path / "workspace")
    batch = read_whole(dataset)

    store = store_of(job, tmp_path)
    chips = all_chips(store, "val")
    images, valid, labels = to_tensors(chips, Model(build_metadata(job, tree, store)))
    assert batch["image"].dtype == torch.float32 and torch.equal(batch["image"], images)
    assert batch["valid"].dtype == torch.bool and torch.equal(batch["valid"], valid)
    assert batch["label"].dtype == torch.int64 and torch.equal(batch["label"], labels.long())
    assert batch["origin"].tolist() == chips["origin"].tolist()
    assert batch["group"].tolist() == chips["unit"].tolist()
    assert (dataset.taxonomy, dataset.task, len(dataset.bands)) == (tree, job.task, images.shape[1])
    level_shapes = [(len(dataset), size) if job.task == "multilabel" else labels.shape for size in tree.sizes]
    assert [classes.shape for classes in batch["classes"]] == level_shapes


def test_classes_stop_where_the_label_does(tmp_path, tree):
    write_raster(tmp_path / "labels.tif", np.tile(np.array([1, 9, 3, 0], dtype="uint8"), (4, 1)))
    write_raster(tmp_path / "image.tif", np.ones((4, 4), dtype="uint8"))
    job = write_job(tmp_path, chip=4, split={"val": 0, "test": 0})
    (sample,) = load_dataset(job, workspace=tmp_path)
    assert sample["label"][0].tolist() == [tree.find("broadleaf"), tree.find("forest"), tree.find("water"), -1]
    assert [classes[0].tolist() for classes in sample["classes"]] == [[0, 0, 1, -1], [0, 0, 2, -1], [0, -1, 3, -1]]
    assert len(load_dataset(job, "test", workspace=tmp_path)) == 0

    (sample,) = load_dataset(load_job(tmp_path, "task=multilabel", "model.method=flat"), workspace=tmp_path)
    assert [classes.tolist() for classes in sample["classes"]] == [[1, 1], [1, 0, 1], [1, 0, 0, 1]]


def test_physical_values_are_those_of_the_image(site, tmp_path):
    stored = image_of(fields(100, 120))
    stored[:, :3] = 0
    write_raster(site / "image.tif", stored, names=BANDS, nodata=0, scales=[0.5] * 4, offsets=[7] * 4)
    job = load_job(site, "data.split={val: 0, test: 0}")
    physical = load_dataset(job, normalise=False, workspace=tmp_path)
    sample = physical[1]
    assert (sample["origin"].tolist(), physical.images) == ([0, 0, 16], [str(site / "image.tif")])
    np.testing.assert_array_equal(sample["image"][:, 3:], stored[:, 3:16, 16:32] * 0.5 + 7)
    assert not sample["valid"][:3].any() and not sample["image"][:, :3].any()

    normalised = load_dataset(job, workspace=tmp_path)[1]["image"]
    restored = normalised * physical.std[:, None, None] + physical.mean[:, None, None]
    torch.testing.assert_close(restored[:, 3:], sample["image"][:, 3:], atol=1e-3, rtol=0)


def test_a_transfer_is_normalised_as_its_source_is(site, tmp_path):
    job = with_method(site, "translu")
    write_raster(site / "image.tif", image_of(fields(100, 120)) + 50, names=BANDS)
    source_mean = load_pinned(job.model.source, None).model.mean.flatten()
    assert torch.equal(load_dataset(job, workspace=tmp_path).mean, source_mean)
    assert (load_dataset(load_job(site), workspace=tmp_path).mean > source_mean + 49).all()


def test_indices_work_as_a_lists_do(dataset):
    count = len(dataset)
    samples = list(dataset)
    assert len(samples) == count > 3
    for index in (-1, -count, np.int64(2), torch.tensor(3)):
        torch.testing.assert_close(dataset[index], samples[index], atol=0, rtol=0)
    torch.testing.assert_close(dataset.__getitems__([3, -1, 3]), [samples[3], samples[-1], samples[3]], atol=0, rtol=0)
    for index in (count, -count - 1):
        with pytest.raises(IndexError, match=f"the train split has {count} chips"):
            dataset[index]
    with pytest.raises(TypeError):
        dataset[1.5]


def test_worker_processes_read_the_same(dataset):
    expected = read_whole(dataset)
    batches = list(DataLoader(dataset, batch_size=5, num_workers=2))
    assert torch.equal(torch.cat([batch["image"] for batch in batches]), expected["image"])
    # Where workers are spawned, they get a pickled copy.
    torch.testing.assert_close(read_whole(pickle.loads(pickle.dumps(dataset))), expected, atol=0, rtol=0)


def test_an_unknown_split_is_refused_before_anything_is_built(site, tmp_path):
    with pytest.raises(ConfigError, match="Unknown split 'validation'. Choose from: train, val, test."):
        load_dataset(site / "job.yaml", "validation", workspace=tmp_path / "workspace")
    assert not (tmp_path / "workspace").exists()
