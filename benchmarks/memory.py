"""The largest process in `prepare` and `predict`, on a full tile and on a tenth of its area."""

import shutil
import threading
from collections.abc import Callable
from contextlib import suppress

import psutil

import landtree
from benchmarks.harness import Trial, seconds
from benchmarks.predicting import untrained
from benchmarks.tiles import FULL, tile, tile_job
from landtree.distributed.machine import machine_cores


def watched(work: Callable[[], object]) -> dict:
    """Resident megabytes, looked at four times a second. They include the pages of Ray's object store."""
    driver, peaks, ended = psutil.Process(), {"driver_mb": 0, "largest_mb": 0}, threading.Event()

    def watch() -> None:
        while not ended.wait(0.25):
            for process in (driver, *driver.children(recursive=True)):
                with suppress(psutil.Error):
                    for name in peaks if process is driver else ["largest_mb"]:
                        peaks[name] = max(peaks[name], process.memory_info().rss >> 20)

    (watcher := threading.Thread(target=watch)).start()
    try:
        return {"seconds": seconds(work)} | peaks
    finally:
        ended.set()
        watcher.join()


def measure(trial: Trial) -> dict:
    """`ratio` is the greater of the two commands' growth. The network is the default one."""
    full, found = trial.size or FULL, {}
    places = {"tenth": tile(round(full / 10**0.5)), "full": tile(full)}
    model = untrained(trial)
    commands = {
        "prepare": lambda place: landtree.prepare(tile_job(place, data__split={}), workspace=trial.folder, local=False),
        "predict": lambda place: landtree.predict(
            model, place / "image.tif", trial.folder / "maps", offset=-1000, local=False
        ),
    }
    for name, command in commands.items():
        found[name] = {size: watched(lambda: command(place)) for size, place in places.items()}  # noqa: B023
    ratio = max(own["full"]["largest_mb"] / own["tenth"]["largest_mb"] for own in found.values())
    # With a tile each, the workers also write the maps.
    images = trial.folder / "images"
    images.mkdir()
    for number in range(machine_cores()):
        shutil.copy(places["full"] / "image.tif", images / f"{number}.tif")
    maps = trial.folder / "maps"
    found["predict"]["a_tile_each"] = watched(lambda: landtree.predict(model, images, maps, offset=-1000, local=False))
    return {"ratio": ratio, **found}
