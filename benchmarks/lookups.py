"""Lookups among many versions, beside MLflow's own listing of them."""

import json
import os
import random
import statistics
import timeit

import landtree
from benchmarks.harness import Trial
from benchmarks.sites import tiny_job
from landtree.registry.cards import CARD_TAG
from tests.generated import client_of


def measure(trial: Trial) -> dict:
    """One model is trained. The other versions are its card with generated scores."""
    versions, folder = trial.size or 2000, trial.folder
    os.environ["LANDTREE_WORKSPACE"] = str(folder / "workspace")
    job = tiny_job(folder)
    uri = landtree.grid(job.override({"grid": {"train.seed": [0]}}))["cells"][0]["model_uri"]
    client = client_of(None)
    first = client.get_model_version(job.name, "1")
    card = json.loads(first.tags[CARD_TAG])
    for _ in range(versions - 1):
        card["val"]["levels"][-1]["miou"] = random.random()
        client.create_model_version(job.name, first.source, tags={CARD_TAG: json.dumps(card)})
    assert landtree.list_models()["total"] == versions
    lookups = {
        "mlflow": lambda: client.search_model_versions(),
        "list": landtree.list_models,
        "best": lambda: landtree.best_model(job.name),
        "image": lambda: landtree.list_models(image=folder / "site" / "image.tif"),
        "show": lambda: landtree.show_model(uri),
        "promote": lambda: landtree.promote_model(uri),
    }
    seconds = {name: statistics.median(timeit.repeat(call, number=1, repeat=5)) for name, call in lookups.items()}
    return {"model_versions": versions, "seconds": seconds, "ratio": seconds["mlflow"] / seconds["best"]}
