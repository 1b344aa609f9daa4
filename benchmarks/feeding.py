"""Shuffled chips as normalised float tensors with their labels, against TorchGeo's sampler and DataLoader."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import landtree
from benchmarks import peer
from benchmarks.harness import Trial, median_ratio, seconds
from benchmarks.tiles import FULL, prepared, tile, tile_job
from landtree.chips.loading.collate import to_tensors
from landtree.chips.loading.loader import RayChipLoader
from landtree.chips.loading.sampler import BatchSampler
from landtree.distributed import resources, session
from landtree.distributed.machine import machine_cores
from landtree.models.model import Model
from landtree.storage import aws
from landtree.storage.paths import to_location
from landtree.training.build_model import build_metadata
from landtree.utils.memory import keep_freed_memory
from tests import servers

BATCH, _SMALL_OBJECT_STORE = 16, 2**29


def epochs(job: landtree.Job, feed: RayChipLoader, count: int, first: int = 0) -> float:
    """As the training loop takes them. Returns chips a second."""
    store = feed.store
    model, order = Model(build_metadata(job, job.tree(), store)), BatchSampler(store.rows("train"), BATCH, 1, 0)
    started, rows = time.perf_counter(), [own for epoch in range(count) for own in order.batches(first + epoch, 0)]
    return sum(len(to_tensors(batch, model)[0]) for batch in feed.batches("train", rows)) / (
        time.perf_counter() - started
    )


def _against_torchgeo(trial: Trial, object_store: int | None) -> dict:
    place = tile(trial.size or FULL)
    job = tile_job(place, model__backbone="pixel")
    with session.environment({"RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES": str(object_store)} if object_store else {}):
        session.ensure_ray()
    store, room = prepared(job, trial.folder), sum(resources.amounts("object_store_memory"))
    size, inputs = store.rows("train") * store.chip_bytes, store.manifest.inputs
    assert (size > room) == bool(object_store), f"The store has {size} bytes, and Ray's {room}. Change --size."
    keep_freed_memory()
    normalise = peer.Normalise(inputs.mean, inputs.std)
    theirs = peer.loader(str(place), 640, BATCH, normalise, machine_cores(), warm=True)
    peer.rate(theirs)
    feed = RayChipLoader(store, room)
    first = epochs(job, feed, 1)
    found = trial.rates("chips a second", lambda: epochs(job, feed, 2, 1), lambda: peer.rate(theirs))
    return found | {
        "first_epoch": first,
        "store_mb": size >> 20,
        "object_store_mb": int(room) >> 20,
    }


def kept(trial: Trial) -> dict:
    return _against_torchgeo(trial, None)


def streamed(trial: Trial) -> dict:
    return _against_torchgeo(trial, _SMALL_OBJECT_STORE)


def _in_new_thread(work: Callable[[], object]) -> object:
    """GDAL keeps a connection per thread. Forked workers that inherit one stall on it for two minutes."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def from_s3(trial: Trial) -> dict:
    """Ten epochs. Our side also cuts the chips: into the same bucket, as a cluster may, and onto the local disk."""
    local = tile(trial.size or FULL)
    with servers.seaweed(trial.folder) as endpoint:
        os.environ.update(servers.aws_settings(endpoint) | {"XDG_STATE_HOME": str(trial.folder)})
        bucket = to_location(f"s3://{servers.BUCKET}/tile")
        for name in ("image.tif", "labels.tif"):
            (bucket / name).upload(local / name)
        job, stores = tile_job(bucket, model__backbone="pixel"), []
        session.ensure_ray()
        keep_freed_memory()
        os.environ.update(aws.gdal_options() | {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"})
        os.environ["GDAL_HTTP_MERGE_CONSECUTIVE_RANGES"] = "YES"

        def ours(workspace: object) -> None:
            stores.append(prepared(job, workspace))
            epochs(job, RayChipLoader(stores[-1], sum(resources.amounts("object_store_memory"))), 10)

        def reference() -> None:
            inputs, chips = stores[-1].manifest.inputs, stores[-1].rows("train")
            place, normalise = f"/vsis3/{servers.BUCKET}/tile", peer.Normalise(inputs.mean, inputs.std)
            batches = _in_new_thread(lambda: peer.loader(place, chips, BATCH, normalise, machine_cores()))
            _in_new_thread(lambda: [peer.rate(batches) for _ in range(10)])

        found = trial.turns(
            ours=partial(seconds, partial(ours, f"s3://{servers.BUCKET}/workspace")),
            ours_with_local_store=partial(seconds, partial(ours, trial.folder / "workspace")),
            reference=partial(seconds, reference),
        )
    return {
        "ratio": median_ratio(found["reference"], found["ours"]),
        "ratio_with_local_store": median_ratio(found["reference"], found["ours_with_local_store"]),
        "unit": "seconds",
        **found,
        "chips": stores[-1].rows("train"),
    }
