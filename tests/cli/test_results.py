"""Every command that runs without a cluster: its result has the declared type, and its view prints it."""

import io
import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyogrio
import pytest
import rasterio.warp
import shapely
from rich.console import Console
from typer.testing import CliRunner

import landtree
from landtree.cli.main import app
from landtree.cli.views import data, experiments, maps, models, scores, training
from landtree.commands import results
from landtree.evaluation.metrics.base import Metric
from landtree.plugins.registry import METRICS
from tests import generated
from tests.cli.typed_dicts import assert_matches, find_mismatches
from tests.generated import load_job

METRIC = "Worst-recall"
SHORT = "train.epochs=2"


class WorstRecall(Metric):
    def compute(self, counts):
        return np.nanmin(counts.recall, axis=-1)


def check_and_print(result, expected_type, view):
    """Returns what the view prints, with single spaces between words."""
    assert_matches(result, expected_type, [METRIC])
    console = Console(file=io.StringIO(), width=200, markup=False)
    view(console, result)
    return " ".join(console.file.getvalue().split())


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A site with two models that monitor a plug-in's metric, and one under another name that does not have it."""
    site = generated.write_site(tmp_path_factory.mktemp("results"), 60, 72)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(METRICS.entries(), METRIC, WorstRecall)
        patch.setenv("LANDTREE_WORKSPACE", str(site / "workspace"))
        job = load_job(site, f"train.monitor={METRIC}", "data.chip=8")
        trained = landtree.train(job, local=True)
        poor = landtree.train(job.override({"train.lr": 1e-7, "train.epochs": 1}), local=True)
        plain = landtree.train(load_job(site, "name=plain", "train.epochs=1", "data.chip=8"), local=True)
        yield SimpleNamespace(site=site, job=job, trained=trained, uri=trained["model_uri"], poor=poor, plain=plain)


def test_the_checker_refuses_missing_unknown_and_mistyped_keys():
    listing = {"jobs": [{"job_id": 1, "status": "RUNNING", "exit_code": None, "command": "", "started": None, "x": 0}]}
    assert find_mismatches(listing, results.ListJobsResult) == [
        "result.jobs[] lacks ended",
        "result.jobs[] has the unknown key x",
        "result.jobs[].job_id is 1, not <class 'str'>",
    ]


def test_the_types_load_no_heavy_library():
    program = "import sys, landtree.commands.results; print(sorted({'torch', 'ray', 'mlflow'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_init_and_taxonomy(site, tmp_path):
    started = landtree.init(site / "image.tif", site / "labels.tif", output=tmp_path / "new")
    assert "Images 1; classes 4" in check_and_print(started, results.InitResult, data.print_init)
    shown = json.loads(CliRunner().invoke(app, ["taxonomy", "show", str(site / "classes.csv"), "--json"]).stdout)
    assert "broadleaf (1)" in check_and_print(shown, results.TaxonomyResult, data.print_taxonomy)


@pytest.mark.long
def test_check_and_prepare(project):
    checked = check_and_print(landtree.check(project.job), results.CheckResult, data.print_check)
    assert "vegetation / crops / mixed" in checked and checked.endswith("The job is valid.")
    prepared = landtree.prepare(project.job, local=True)
    assert "Reused" in check_and_print(prepared, results.PrepareResult, data.print_prepare)


@pytest.mark.long
def test_train_and_evaluate_show_a_registered_metric(project):
    finest = project.trained["test"]["levels"][-1][METRIC]
    printed = check_and_print(project.trained, results.TrainResult, training.print_train)
    assert f"mIoU {METRIC}" in printed and f"{finest:.3f}" in printed
    assert METRIC not in check_and_print(project.plain, results.TrainResult, training.print_train)

    evaluated = landtree.evaluate(project.uri, project.job, min_accuracy=0.9, local=True)
    printed = check_and_print(evaluated, results.EvaluateResult, scores.print_evaluation)
    assert METRIC in printed and "Asked for 0.9" in printed and "Calibration error" in printed


@pytest.mark.long
def test_models_are_ranked_by_the_registered_metric_that_they_monitor(project):
    best = landtree.best_model("generated")
    assert (best["model_uri"], best["ranked_by"]["metric"]) == (project.uri, METRIC)
    assert best["score"] == project.trained["val"]["levels"][-1][METRIC]
    assert check_and_print(best, results.BestModelResult, models.print_best_model) == project.uri

    assert landtree.list_models()["ranked_by"]["metric"] == "miou"
    listing = landtree.list_models(metric=f"test.level1.{METRIC.lower()}", image=project.site / "image.tif")
    assert listing["models"][0]["score"] == project.trained["test"]["levels"][0][METRIC]
    assert (listing["models"][-1]["name"], listing["models"][-1]["score"]) == ("plain", None)
    assert f"by test {METRIC} at level 1" in check_and_print(listing, results.ListModelsResult, models.print_models)
    assert landtree.list_models(metric=METRIC, method="none")["models"] == []

    landtree.promote_model(project.poor["model_uri"])
    promoted = landtree.promote_model(project.uri)
    assert "It was models:/generated/2" in check_and_print(promoted, results.PromoteResult, models.print_promotion)
    with pytest.raises(landtree.ModelError, match=f"is worse than the holder.* in val {METRIC}"):
        landtree.promote_model(project.poor["model_uri"])


@pytest.mark.long
def test_show_and_export(project, tmp_path):
    assert METRIC in check_and_print(landtree.show_model(project.uri), results.ShowModelResult, models.print_lineage)
    exported = landtree.export_model(project.uri, tmp_path / "model")
    assert check_and_print(exported, results.ExportResult, models.print_export) == str(tmp_path / "model")
    (tmp_path / "model" / "lineage.json").unlink()
    unregistered = landtree.show_model(tmp_path / "model")
    assert "Model generated Task" in check_and_print(unregistered, results.ShowModelResult, models.print_lineage)


@pytest.mark.long
def test_export_as_onnx(project, tmp_path):
    exported = landtree.export_model(project.uri, tmp_path, format="onnx")
    assert "model.onnx Its probabilities" in check_and_print(exported, results.ExportResult, models.print_export)


@pytest.mark.long
def test_predict_and_area(project, tmp_path):
    predicted = landtree.predict(project.uri, project.site / "image.tif", tmp_path / "maps", local=True)
    assert "level3.tif" in check_and_print(predicted, results.PredictResult, maps.print_prediction)
    sample = tmp_path / "sample.gpkg"
    drawn = landtree.area(tmp_path / "maps", draw=100, output=sample)
    assert "Drew 100 points" in check_and_print(drawn, results.AreaResult, maps.print_areas)

    layer, _, points, _ = pyogrio.raw.read(sample)
    x, y = rasterio.warp.transform(layer["crs"], generated.UTM, *shapely.get_coordinates(shapely.from_wkb(points)).T)
    truth = generated.fields(60, 72)[rasterio.transform.rowcol(generated.ORIGIN, x, y)]
    labelled = tmp_path / "labelled.gpkg"
    pyogrio.raw.write(labelled, points, [truth], ["reference"], crs=layer["crs"], geometry_type="Point")
    corrected = landtree.area(tmp_path / "maps", labelled)
    assert "Overall accuracy" in check_and_print(corrected, results.AreaResult, maps.print_areas)


@pytest.mark.long
def test_tune_and_its_report_from_the_command_line(project):
    words = [f"{project.site}/job.yaml", "name=tuned", SHORT, f"train.monitor={METRIC}", "tune={trials: 2}"]
    tuned = json.loads(CliRunner().invoke(app, ["tune", *words, "--local", "--json"]).stdout)
    assert f"Val {METRIC}" in check_and_print(tuned, results.TuneResult, experiments.print_sweep)
    reported = json.loads(CliRunner().invoke(app, ["report", *words, "--json"]).stdout)
    assert check_and_print(reported, results.ReportResult, experiments.print_report) == f"Report {tuned['report']}"


@pytest.mark.long
def test_grid_its_plan_and_its_report_from_the_command_line(project):
    axes = "grid={model.method: [flat, sahc], train.lr: [0.03, 1e30]}"
    words = [f"{project.site}/job.yaml", "name=compared", SHORT, f"train.monitor={METRIC}", axes, "--json"]
    plan = json.loads(CliRunner().invoke(app, ["grid", *words, "--dry-run"]).stdout)
    assert "4 of 4 to run" in check_and_print(plan, results.GridPlanResult, experiments.print_grid_or_plan)

    done = CliRunner().invoke(app, ["grid", *words, "--local"])
    assert done.exit_code == 1, done.output
    printed = check_and_print(json.loads(done.stdout), results.GridResult, experiments.print_grid_or_plan)
    assert "Level 3, test split" in printed and "2 complete (0 reused), 2 failed" in printed

    reported = json.loads(CliRunner().invoke(app, ["report", *words]).stdout)
    assert "Tables" in check_and_print(reported, results.ReportResult, experiments.print_report)


@pytest.mark.long
def test_the_results_of_an_object_model(project, tmp_path):
    job = load_job(generated.write_parcels(tmp_path), "name=parcels", "train.epochs=1")
    trained = landtree.train(job, local=True)
    assert "Finest OA of whole" in check_and_print(trained, results.TrainResult, training.print_train)
    predicted = landtree.predict(trained["model_uri"], tmp_path / "image.tif", tmp_path / "out", local=True)
    assert "144 of 144 polygons" in check_and_print(predicted, results.PredictResult, maps.print_prediction)


@pytest.mark.long
def test_the_results_of_a_multilabel_model(project):
    job = load_job(project.site, "name=patches", "task=multilabel", "model.method=flat", "data.chip=4", SHORT)
    trained = landtree.train(job.override({"train.batch_size": 32}), local=True)
    assert "hamming loss" in check_and_print(trained, results.TrainResult, training.print_train)
    assert_matches(landtree.best_model("patches"), results.BestModelResult)


@pytest.mark.long
def test_demo(project, monkeypatch):
    from landtree.commands import demo

    monkeypatch.setattr(demo, "_JOB", demo._JOB + "auto: {effort: quick}\ntrain: {steps: 2}\n")
    printed = check_and_print(landtree.demo(local=True), results.DemoResult, training.print_demo)
    assert "maps.png" in printed and printed.endswith("landtree's grouping.")
