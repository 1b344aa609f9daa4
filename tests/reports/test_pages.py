"""Pages of models trained without Ray."""

import base64
import csv
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from defusedxml import ElementTree

import landtree
from landtree.errors import NotFoundError
from landtree.evaluation.metrics import ConfusionCounts, Metric
from landtree.plugins.registry import METRICS
from landtree.reports import charts
from landtree.reports.class_views import confusion_view, learned_matrix, tree_rows
from landtree.training.run_folder import RunFolder
from tests import generated

ODD = ["<script>alert(1)</script>", '"><img src=x onerror=y>', "{{ 7*7 }} $x^$ 森林"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.texts = []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.long
def test_a_page_is_self_contained_and_names_stay_text(site):
    with (site / "classes.csv").open("w", encoding="utf-8", newline="") as file:
        rows = [(ODD[0], ODD[1], 1), (ODD[0], ODD[2], 2), ("b", "c", 3), ("b", "d", 4)]
        csv.writer(file).writerows([("level1", "level2", "code"), *rows])
    generated.trained_model(generated.load_job(site), site)
    page = Page(landtree.report(site / "run")["report"])
    assert {*ODD, "Class tree", "Confusion", "Learning curves", "Learned matrices", "Sample maps"} <= set(page.texts)
    assert not [tag for tag, attributes in page.tags if tag in ("script", "link", "a") or "onerror" in attributes]
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) > 6 and all(source.startswith("data:image/") for source in sources)


@pytest.mark.long
def test_scenes_are_shown_with_their_labels(tmp_path):
    generated.write_class_folders(tmp_path / "scenes")
    generated.write_job(tmp_path, "scene", images="scenes", chip=16)
    generated.trained_model(generated.load_job(tmp_path), tmp_path)
    assert "Label: water" in Page(landtree.report(tmp_path / "run")["report"]).texts


def test_a_chart_keeps_odd_names_as_text():
    names = ["_hidden", "$x^$ <b>\x07森"]
    svg = base64.b64decode(charts.plot_curves({name: [[0, 1]] for name in names}, "score").partition(",")[2])
    assert {"_hidden", "$x^$ <b> 森"} <= set(ElementTree.fromstring(svg).itertext())


def metrics_of(tree, true, predicted):
    counts = ConfusionCounts(tree)
    counts.add(np.array([*map(tree.find, true)]), tree.classes_of_label[[*map(tree.find, predicted)]])
    return counts.metrics()


def test_the_tree_spans_its_leaves_and_confusion_is_grouped_by_parent(tree):
    metrics = metrics_of(tree, [1, 1, 2, 3, 9], [1, 2, 2, 3, 1])
    cells = [[(cell.path[-1], cell.row_span, cell.column_span, cell.iou) for cell in row] for row in tree_rows(metrics)]
    assert cells == [
        [("vegetation", 2, 1, 1), ("forest", 2, 1, 1), ("broadleaf", 1, 1, 0.5)],
        [("mixed", 1, 1, 0.5)],
        [("water", 1, 3, 1)],
    ]
    matrix = confusion_view(metrics["levels"][2], 3)
    assert [(heading.parent, heading.span) for heading in matrix.rows] == [("forest", 2), ("forest", 0), ("water", 1)]
    assert matrix.shares == [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]]


def test_of_many_classes_the_commonest_mistakes_are_listed():
    names = [f"c{number}" for number in range(150)]
    tree = landtree.Taxonomy.from_paths([name] for name in names)
    (mistake,) = confusion_view(metrics_of(tree, [*names, "c7"], [*names, "c9"])["levels"][0], 1).rows
    assert [*mistake[:3], mistake[3].mean] == ["c7", "c9", 1, 0.5]


def test_a_learned_matrix_is_the_coarse_class_given_the_fine_one(tree):
    matrix = learned_matrix(tree, "1-3", np.log([[3, 1, 1, 1], [1, 1, 4, 9]]))
    assert np.array(matrix.shares)[:, 0] == pytest.approx([0.75, 0.5, 0.2, 0.1])


def test_nothing_to_report(site):
    with pytest.raises(NotFoundError, match="Nothing has finished"):
        landtree.report(workspace=site / "workspace")
    with pytest.raises(NotFoundError, match="no finished grid, sweep or run"):
        landtree.report(site / "job.yaml", workspace=site / "workspace")


def chart_texts(page, title):
    """The texts in each chart of this title."""
    uris = [attributes["src"] for tag, attributes in page.tags if tag == "img" and attributes["alt"] == title]
    return [set(ElementTree.fromstring(base64.b64decode(uri.partition(",")[2])).itertext()) for uri in uris]


@pytest.mark.long
def test_each_term_of_the_loss_is_in_mlflow_and_on_the_page_and_a_history_without_terms_is_drawn(site):
    workspace = site / "workspace"
    result = landtree.train(generated.load_job(site, "train.epochs=2"), workspace=workspace, local=True)
    logged = generated.client_of(workspace).get_run(result["run_id"]).data.metrics
    terms = {key.removeprefix("train.loss."): value for key, value in logged.items() if key.startswith("train.loss.")}
    assert len(terms) > 1 and sum(terms.values()) == pytest.approx(logged["train.loss"], rel=1e-4)
    page = Page(landtree.report(result["model_uri"], workspace=workspace)["report"])
    (texts,) = chart_texts(page, "Training loss")
    assert {*terms, "Sum of the terms"} <= texts

    run = RunFolder(next((workspace / "runs").glob("[!.]*")))
    history = run.read("history")["epochs"]
    run.write("history", epochs=[{"train.loss": record["train.loss"]} for record in history])
    (texts,) = chart_texts(Page(landtree.report(run.path)["report"]), "Training loss")
    assert "Epoch" in texts and not {*terms, "Sum of the terms"} & texts


@pytest.mark.long
def test_a_plugins_metrics_can_be_monitored_and_are_shown_for_sweeps_and_grids(site, monkeypatch):
    monkeypatch.setattr(METRICS, "_classes", dict(METRICS.entries()))

    @landtree.register_metric("error-free")
    class ErrorFree(Metric):
        def compute(self, counts):
            return counts.hits.sum(-1) / counts.true.sum(-1)

    @landtree.register_metric("quarter")
    class Quarter(Metric):
        def compute(self, counts):
            return np.full(counts.hits.shape[:-1], 0.25)

    settings = ["train.epochs=2", "train.monitor=error-free", "train.metrics=[quarter]", "tune={trials: 2}"]
    job = generated.load_job(site, *settings, "grid={model.method: [flat, sahc], train.monitor: [error-free, oa]}")
    workspace = site / "workspace"

    sweep = landtree.tune(job, workspace=workspace, local=True)
    assert sweep["best"]["value"] == pytest.approx(sweep["val"]["levels"][-1]["oa"])
    page = Page(sweep["report"])
    assert {"Validation error-free", "Validation quarter", "error-free", "quarter", "25.00"} <= set(page.texts)

    grid = landtree.grid(job, workspace=workspace, local=True)
    rows = list(csv.DictReader(Path(grid["tables"]["table.csv"]).read_text("utf-8-sig").splitlines()))
    assert [row["Level 3 quarter mean"] for row in rows] == ["25.0000"] * 4
    assert [row["Level 3 error-free mean"] for row in rows[:2]] == [rows[0]["Level 3 OA mean"], ""]
    (verdict,) = grid["verdicts"]
    assert "points of level 3 error-free" in verdict
    assert "Validation finest-level error-free" in chart_texts(Page(grid["report"]), "Learning curves")[0]
