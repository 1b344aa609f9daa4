import numpy as np
import pytest

from landtree import UserError, prepare
from landtree.chips.loading import loader
from landtree.chips.loading.sampler import BatchSampler
from landtree.chips.planning import open_images
from landtree.chips.splits.assign import SPLITS
from landtree.chips.store.store import ChipStore
from landtree.distributed.session import ensure_ray
from tests.generated import all_chips, fields, load_job, store_of, write_raster


@pytest.mark.parametrize("memory", [0, 2**30], ids=["streamed", "kept"])
def test_ray_data_delivers_exactly_the_batches_asked_for(site, tmp_path, monkeypatch, memory):
    ensure_ray()
    store = store_of(load_job(site), tmp_path)
    monkeypatch.setattr(loader, "_BLOCK_BYTES", 7 * store.chip_bytes)
    monkeypatch.setattr(loader, "_BLOCKS_PER_DATASET", 3)
    order = BatchSampler(store.rows("train"), 5, 2, seed=0)
    rows = [*order.batches(0, 0), *order.batches(1, 0)]
    for of_batch, batch in zip(rows, loader.RayChipLoader(store, memory).batches("train", rows), strict=True):
        np.testing.assert_equal(batch, store.read("train", of_batch))


def test_large_data_is_surveyed_on_ray_with_the_same_result(site, tmp_path, monkeypatch):
    job = load_job(site)
    expected = store_of(job, tmp_path / "direct")
    monkeypatch.setattr(open_images, "SMALL", 0)
    built = prepare(job, workspace=tmp_path)
    store = ChipStore.open(tmp_path / "chips" / expected.folder.name)
    assert not built["reused"] and store.manifest == expected.manifest
    np.testing.assert_equal(*([all_chips(one, split) for split in SPLITS] for one in (store, expected)))

    write_raster(site / "labels.tif", fields(100, 120) * 20)
    with pytest.raises(UserError, match=r"^\S+labels.tif has the label value 20"):
        prepare(job, workspace=tmp_path)


@pytest.mark.parametrize("count", [0, 1, 5])
def test_reading_ahead_keeps_the_order(site, tmp_path, monkeypatch, count):
    store, rows = store_of(load_job(site), tmp_path), np.arange(2 * count)[::-1].reshape(count, 2)
    expected = [store.read("train", own) for own in rows]
    monkeypatch.setattr(loader, "_MIN_READ_AHEAD_CHIP_BYTES", 0)
    monkeypatch.setattr("landtree.chips.store.range_reader._MIN_DIRECT_READ_BYTES", 0)
    np.testing.assert_equal(list(loader.LocalChipLoader(store).batches("train", rows)), expected)
