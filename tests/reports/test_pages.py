"""Pages of models trained without Ray."""

import base64
import csv
from html.parser import HTMLParser

import numpy as np
import pytest
from defusedxml import ElementTree

import landtree
from landtree.evaluation.metrics import ConfusionCounts
from landtree.reports import charts
from landtree.reports.class_views import confusion, learned_matrix, tree_rows
from tests import generated

ODD = ["<script>alert(1)</script>", '"><img src=x onerror=y>', "{{ 7*7 }} $x^$ 森林"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        with open(path, encoding="utf-8") as file:  # noqa: PTH123
            self.feed(file.read())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_a_page_is_self_contained_and_names_stay_text(site):
    with (site / "classes.csv").open("w", encoding="utf-8", newline="") as file:
        rows = [(ODD[0], ODD[1], 1), (ODD[0], ODD[2], 2), ("b", "c", 3), ("b", "d", 4)]
        csv.writer(file).writerows([("level1", "level2", "code"), *rows])
    generated.trained_model(generated.load_job(site), site)
    page = Page(landtree.report(site / "run")["report"])
    assert {*ODD, "Class tree", "Confusion", "Learning curves", "Learned matrices", "Sample maps"} <= set(page.texts)
    assert not [tag for tag, own in page.tags if tag in ("script", "link", "a") or "onerror" in own]
    sources = [own["src"] for _, own in page.tags if "src" in own]
    assert len(sources) > 6 and all(source.startswith("data:image/") for source in sources)


def test_scenes_are_shown_with_their_labels(tmp_path):
    generated.write_class_folders(tmp_path / "scenes")
    generated.write_job(tmp_path, "scene", images="scenes", chip=16)
    generated.trained_model(generated.load_job(tmp_path), tmp_path)
    assert "Label: water" in Page(landtree.report(tmp_path / "run")["report"]).texts


def test_a_chart_keeps_odd_names_as_text():
    names = ["_hidden", "$x^$ <b>\x07森"]
    svg = base64.b64decode(charts.curves({name: [[0, 1]] for name in names}, "score").partition(",")[2])
    assert {"_hidden", "$x^$ <b> 森"} <= set(ElementTree.fromstring(svg).itertext())


def metrics_of(tree, true, predicted):
    tally = ConfusionCounts(tree)
    tally.add(np.array([*map(tree.find, true)]), tree.classes_of_label[[*map(tree.find, predicted)]])
    return tally.metrics()


def test_the_tree_spans_its_leaves_and_confusion_is_grouped_by_parent(tree):
    metrics = metrics_of(tree, [1, 1, 2, 3, 9], [1, 2, 2, 3, 1])
    cells = [[(own["path"][-1], own["rows"], own["columns"], own["iou"]) for own in row] for row in tree_rows(metrics)]
    assert cells == [
        [("vegetation", 2, 1, 1), ("forest", 2, 1, 1), ("broadleaf", 1, 1, 0.5)],
        [("mixed", 1, 1, 0.5)],
        [("water", 1, 3, 1)],
    ]
    matrix = confusion(metrics["levels"][2], 3)
    assert [(own.parent, own.span) for own in matrix.rows] == [("forest", 2), ("forest", 0), ("water", 1)]
    assert matrix.shares == [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]]


def test_of_many_classes_the_commonest_mistakes_are_listed():
    names = [f"c{number}" for number in range(150)]
    tree = landtree.Taxonomy.from_paths([name] for name in names)
    (mistake,) = confusion(metrics_of(tree, [*names, "c7"], [*names, "c9"])["levels"][0], 1).rows
    assert [*mistake[:3], mistake[3].mean] == ["c7", "c9", 1, 0.5]


def test_a_learned_matrix_is_the_coarse_class_given_the_fine_one(tree):
    matrix = learned_matrix(tree, "1-3", np.log([[3, 1, 1, 1], [1, 1, 4, 9]]))
    assert np.array(matrix.shares)[:, 0] == pytest.approx([0.75, 0.5, 0.2, 0.1])


def test_nothing_to_report(site):
    with pytest.raises(landtree.UserError, match="Nothing has finished"):
        landtree.report(workspace=site / "workspace")
    with pytest.raises(landtree.UserError, match="no finished grid, sweep or run"):
        landtree.report(site / "job.yaml", workspace=site / "workspace")
