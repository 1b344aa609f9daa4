"""The largest process in `prepare` and `predict`, on a full tile and on a tenth of its area."""

import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

import landtree
from benchmarks.data import FULL_SIDE, OFFSET, ensure_tile, tile_job
from benchmarks.harness import Harness, time_call
from benchmarks.predicting import build_untrained_model
from landtree.distributed.machine import machine_cores

_POLL_SECONDS = 0.25


def measure(harness: Harness) -> dict:
    """`ratio` is the greater of the two commands' growth. The network is the default one."""
    side = harness.size or FULL_SIDE
    tiles = {"tenth": ensure_tile(round(side / 10**0.5)), "full": ensure_tile(side)}
    model = build_untrained_model(harness.folder)

    def prepare(tile: Path) -> None:
        landtree.prepare(tile_job(tile, {"data.split": {}}), workspace=harness.folder, local=False)

    def predict(images: Path) -> None:
        landtree.predict(model, images, harness.folder / "maps", offset=OFFSET, local=False)

    prepare_peaks = {name: _watch_memory(prepare, tile) for name, tile in tiles.items()}
    predict_peaks = {name: _watch_memory(predict, tile / "image.tif") for name, tile in tiles.items()}
    # With a tile each, the workers also write the maps.
    copies = _copy_for_each_core(tiles["full"] / "image.tif", harness.folder / "images")
    predict_peaks["a_tile_each"] = _watch_memory(predict, copies)
    ratio = max(_growth(prepare_peaks), _growth(predict_peaks))
    return {"ratio": ratio, "prepare": prepare_peaks, "predict": predict_peaks}


def _growth(peaks: dict[str, dict]) -> float:
    return peaks["full"]["largest_mb"] / peaks["tenth"]["largest_mb"]


def _copy_for_each_core(image: Path, folder: Path) -> Path:
    folder.mkdir()
    for number in range(machine_cores()):
        shutil.copy(image, folder / f"{number}.tif")
    return folder


def _watch_memory(command: Callable[[Path], None], path: Path) -> dict:
    """Runs a command, and returns its seconds and peak resident megabytes, with the pages of Ray's object store."""
    driver = psutil.Process()
    peaks = {"driver_mb": 0, "largest_mb": 0}
    ended = threading.Event()

    def poll() -> None:
        while not ended.wait(_POLL_SECONDS):
            driver_megabytes = _resident_megabytes(driver)
            child_megabytes = [_resident_megabytes(child) for child in driver.children(recursive=True)]
            peaks["driver_mb"] = max(peaks["driver_mb"], driver_megabytes)
            peaks["largest_mb"] = max(peaks["largest_mb"], driver_megabytes, *child_megabytes)

    poller = threading.Thread(target=poll)
    poller.start()
    try:
        seconds = time_call(command, path)
    finally:
        ended.set()
        poller.join()
    return {"seconds": seconds, **peaks}


def _resident_megabytes(process: psutil.Process) -> int:
    with suppress(psutil.Error):  # It may have ended.
        return process.memory_info().rss >> 20
    return 0
