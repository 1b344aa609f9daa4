"""An ensemble on Ray's actors and on Ray Train's workers."""

import pytest
import torch

import landtree
from tests.experiments.test_ensembles import FOREST, load, small_site, train
from tests.generated import load_job


@pytest.mark.ray
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_ray_gives_the_same_ensemble_on_any_number_of_workers(tmp_path, workers):
    site = small_site(tmp_path)
    network = {"model": {"backbone": {"name": "context", "width": 4}, "method": "flat"}}
    members = {"forest": FOREST, "network": network | {"train": {"steps": 4, "window": 8, "optimizer": "sgd"}}}
    job = load_job(site).override({"ensemble.members": members})
    alone = train(job, site)

    on_ray = landtree.train(job.override({"train.workers": workers}), workspace=tmp_path / "ray")

    weights = landtree.load_model(on_ray["model_uri"], workspace=tmp_path / "ray").weights()
    for name, expected in load(alone, site).weights().items():
        assert torch.allclose(weights[name], expected, atol=1e-4), name
    assert on_ray["test"] == alone["test"] and len(on_ray["workers"]) == workers
