"""The release's registry, and the commands that find their work done in it. These open MLflow, but start no Ray."""

import mlflow.pyfunc
import numpy as np
import pytest
import rasterio

import landtree
from tests.release import fixtures, interface, internals, work
from tests.release.answers import assert_same_array


def assert_nothing_was_trained(workspace):
    assert fixtures.written_in(workspace / "chips") == []
    assert [file for file in fixtures.written_in(workspace) if file.name == "history.json"] == []


def test_a_finished_run_is_returned_as_it_was(workspace):
    result = internals.train(work.job("finished"), workspace=workspace)

    assert result["reused"]
    fixtures.assert_keeps(result, fixtures.recorded("workspace")["finished"])
    assert_nothing_was_trained(workspace)


def test_a_finished_sweep_is_returned_as_it_was(workspace):
    result = internals.tune(work.job("sweep"), workspace=workspace)

    expected = fixtures.recorded("workspace")["sweep"]
    assert (result["sweep_run_id"], result["model_uri"]) == (expected["sweep_run_id"], expected["model_uri"])
    for trial, released in zip(result["trials"], expected["trials"], strict=True):
        fixtures.assert_keeps(trial, released)
    fixtures.assert_keeps(result["best"], expected["best"])
    assert_nothing_was_trained(workspace)


def test_a_finished_grid_is_returned_as_it_was(workspace):
    result = internals.grid(work.job("grid"), workspace=workspace)

    expected = fixtures.recorded("workspace")["grid"]
    assert result["run_id"] == expected["run_id"]
    assert [[cell["run_id"], cell["model_uri"]] for cell in result["cells"]] == expected["cells"]
    assert_nothing_was_trained(workspace)


def test_the_alias_gives_the_model_that_made_the_maps(workspace):
    assert landtree.show_model(work.CHAMPION, workspace=workspace)["model_uri"] == "models:/finished/1"

    answers = landtree.load_model(work.CHAMPION, workspace=workspace).predict(landtree.open_scene(work.IMAGE).read())

    with rasterio.open(work.MAPS / "plain" / "image" / "level3.tif") as released:
        assert_same_array(answers["level3"], released.read(1), "level3")


def test_mlflow_loads_a_registered_model_by_itself(workspace):
    version = internals.mlflow_client(workspace).get_model_version_by_alias("finished", "champion")
    with rasterio.open(work.IMAGE) as image:
        stored = image.read().astype(np.float32)

    answers = mlflow.pyfunc.load_model(version.source).predict(stored[None])

    with rasterio.open(work.MAPS / "plain" / "image" / "level3.tif") as released:
        assert_same_array(answers["level3"][0], released.read(1), "level3")


@pytest.mark.parametrize("command", work.LOOKUPS)
def test_a_result_keeps_its_keys(workspace, command):
    result = work.LOOKUPS[command](workspace)

    assert interface.json_keys(result) >= set(fixtures.recorded("workspace")["result keys"][command])
