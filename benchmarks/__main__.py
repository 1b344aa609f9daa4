"""Runs one benchmark: ours and its reference in turn."""

import argparse
import json
import sys
import tempfile
from contextlib import redirect_stdout
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import Trial

HOMES = {
    "feed": "feeding.kept",
    "feed-stream": "feeding.streamed",
    "feed-s3": "feeding.from_s3",
    "prepare": "preparing.speed",
    "train": "training.against_torch",
    "train-peer": "training.against_torchgeo",
    "heads": "heads.measure",
    "trials": "trials.measure",
    "predict": "predicting.speed",
    "startup": "startup.measure",
    "memory": "memory.measure",
    "scaling": "scaling.measure",
    "shuffle": "shuffling.measure",
    "grid": "grid_overhead.measure",
    "lookups": "lookups.measure",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("name", choices=HOMES)
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    parser.add_argument("--rounds", type=int, default=3, help="turns of each side")
    parser.add_argument("--size", type=int, help="a tile's side, or the number of cells or versions")
    given = parser.parse_args()
    module, function = HOMES[given.name].split(".")
    with tempfile.TemporaryDirectory(prefix="landtree-") as folder, redirect_stdout(sys.stderr):
        measure = getattr(import_module(f"benchmarks.{module}"), function)
        psutil.cpu_times_percent()
        result = measure(Trial(Path(folder), given.rounds, given.size))
    # On a virtual machine, the time that the host gave to others. It makes every figure noisy.
    result["percent_stolen"] = getattr(psutil.cpu_times_percent(), "steal", 0)
    result = {"name": given.name, **result, "versions": {name: version(name) for name in ("torch", "ray", "rasterio")}}
    print(json.dumps(result) if given.json else "\n".join(f"{name}: {value}" for name, value in result.items()))


if __name__ == "__main__":
    main()
