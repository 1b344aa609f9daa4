"""A tiny generated job, for benchmarks of what surrounds training."""

from pathlib import Path

from landtree import Job
from tests.generated import load_job, write_site


def tiny_job(folder: Path) -> Job:
    return load_job(write_site(folder / "site", 64, 64), "train.epochs=1")
