"""Lookups among many model versions, beside MLflow's listing of them."""

import json
import os
import random
import statistics
import timeit
from functools import partial

import landtree
from benchmarks.data import tiny_job
from benchmarks.harness import Harness, Work
from landtree.registry.cards import CARD_TAG
from tests.generated import client_of

_DEFAULT_VERSIONS = 2000


def measure(harness: Harness) -> dict:
    """Trains one model, and registers copies of it. `ratio` is the time of MLflow's listing over that of `best`."""
    versions = harness.size or _DEFAULT_VERSIONS
    os.environ["LANDTREE_WORKSPACE"] = str(harness.folder / "workspace")
    job = tiny_job(harness.folder)
    (cell,) = landtree.grid(job.override({"grid": {"train.seed": [0]}}))["cells"]
    _register_copies(job.name, versions - 1)
    assert landtree.list_models()["total"] == versions

    lookups: dict[str, Work] = {
        "mlflow": client_of(None).search_model_versions,
        "list": landtree.list_models,
        "best": partial(landtree.best_model, job.name),
        "image": partial(landtree.list_models, image=harness.folder / "site" / "image.tif"),
        "show": partial(landtree.show_model, cell["model_uri"]),
        "promote": partial(landtree.promote_model, cell["model_uri"]),
    }
    seconds = {name: statistics.median(timeit.repeat(call, number=1, repeat=5)) for name, call in lookups.items()}
    return {"model_versions": versions, "seconds": seconds, "ratio": seconds["mlflow"] / seconds["best"]}


def _register_copies(name: str, count: int) -> None:
    """Registers the first version again and again, with random scores in its card."""
    client = client_of(None)
    first = client.get_model_version(name, "1")
    card = json.loads(first.tags[CARD_TAG])
    for _ in range(count):
        card["val"]["levels"][-1]["miou"] = random.random()
        client.create_model_version(name, first.source, tags={CARD_TAG: json.dumps(card)})
