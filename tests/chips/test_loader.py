import numpy as np
import pytest

from landtree.chips.loading import loader
from landtree.chips.loading.sampler import BatchSampler
from landtree.chips.store import range_reader
from landtree.distributed.session import ensure_ray
from tests.generated import load_job, store_of


@pytest.fixture
def store(site, tmp_path):
    return store_of(load_job(site), tmp_path)


@pytest.fixture
def small_blocks(store, monkeypatch):
    ensure_ray()
    monkeypatch.setattr(loader, "_BLOCK_BYTES", 7 * store.chip_bytes)
    monkeypatch.setattr(loader, "_BLOCKS_PER_DATASET", 3)


def assert_delivers(chip_loader, rows):
    expected = [chip_loader.store.read("train", batch_rows) for batch_rows in rows]
    np.testing.assert_equal(list(chip_loader.batches("train", rows)), expected)


@pytest.mark.ray
@pytest.mark.parametrize("memory", [0, 2**30], ids=["streamed", "cached"])
def test_ray_data_delivers_exactly_the_batches_asked_for(store, small_blocks, memory):
    sampler = BatchSampler(store.rows("train"), 5, 2, seed=0)
    rows = [*sampler.batches(0, 0), *sampler.batches(1, 0)]
    chip_loader = loader.RayChipLoader(store, memory)
    assert_delivers(chip_loader, rows)
    fetched = len(np.unique(rows)) if memory else np.size(rows)
    assert chip_loader.summary()["chips_fetched"] == {"train": fetched}


@pytest.mark.ray
def test_ray_data_delivers_chips_that_repeat_or_come_from_another_worker(store, small_blocks):
    chip_loader = loader.RayChipLoader(store, memory=2**30)
    assert_delivers(chip_loader, np.array([[4, 4, 0], [9, 0, 4]]))
    assert_delivers(chip_loader, np.array([[5, 4, 5], [30, 9, 1]]))  # The cache lacks some of these.


@pytest.mark.parametrize("count", [0, 1, 5])
def test_reading_ahead_keeps_the_order(store, monkeypatch, count):
    rows = np.arange(2 * count)[::-1].reshape(count, 2)
    expected = [store.read("train", batch_rows) for batch_rows in rows]
    monkeypatch.setattr(loader, "_MIN_READ_AHEAD_CHIP_BYTES", 0)
    monkeypatch.setattr(range_reader, "_MIN_DIRECT_READ_BYTES", 0)
    np.testing.assert_equal(list(loader.LocalChipLoader(store).batches("train", rows)), expected)
