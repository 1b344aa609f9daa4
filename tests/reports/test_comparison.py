import csv
import io
import random

import pytest
from markdown_it import MarkdownIt
from scipy import stats

from landtree.evaluation.intervals import mean_interval
from landtree.reports.comparison import Row, compare_with_baseline, describe_differences
from landtree.reports.formats import as_csv, as_latex, as_markdown
from landtree.reports.tables import class_tables, difference_tables, score_tables

FLAT = {"model.method": "flat"}
ODD = "=1+1 <b>|*x*_ \\ $a$ & {50%} #~^ [z](u)\nλ"


def row(method, scores, split_key="g", name="forest", **params):
    def outcome(score):
        level = dict.fromkeys(("oa", "mf1", "miou"), score)
        level["classes"] = [{"path": [name], "support": 5, "iou": score, "f1": score}]
        return {"test": {"levels": [level]}, "parameters": 1, "chips_per_second": 1}

    outcomes = {(seed, None): outcome(score) for seed, score in enumerate(scores) if score is not None}
    return Row({"model.method": method} | params, split_key, outcomes)


def test_the_interval_is_scipys_paired_one_over_the_shared_seeds():
    rows = [row("flat", [0.70, 0.60, 0.1, 0.80]), row("sahc", [0.71, 0.63, None, 0.82])]
    difference = compare_with_baseline(rows, FLAT)[0]
    expected = stats.ttest_rel([0.71, 0.63, 0.82], [0.70, 0.60, 0.80]).confidence_interval()
    assert (difference["seeds"], difference["mean"]) == (3, pytest.approx(0.02))
    assert (difference["low"], difference["high"]) == pytest.approx(tuple(expected))


def test_the_interval_covers_the_truth_nineteen_times_in_twenty():
    draw = random.Random(0).gauss
    intervals = [mean_interval([draw(1, 2) for _ in range(3)]) for _ in range(3000)]
    assert sum(low <= 1 <= high for low, high in intervals) / 3000 == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ([0.61, 0.711, 0.809], "method=sahc is better than method=flat: +1.00 points of level 1 mIoU (95% interval"),
        ([0.59, 0.691, 0.789], "method=sahc is worse than method=flat"),
        ([0.65, 0.68, 0.81], "The data cannot tell method=sahc from method=flat"),
        ([0.9], "One seed gives no interval"),
        ([0.7, 0.8, 0.9], "All 3 seeds differ alike"),
    ],
)
def test_plain_words(scores, words):
    (sentence,) = describe_differences(
        compare_with_baseline([row("flat", [0.6, 0.7, 0.8]), row("sahc", scores)], FLAT), "miou"
    )
    assert words in sentence


def test_a_row_meets_the_baseline_with_its_backbone_and_its_test_set():
    rows = [row("flat", [0.1], backbone="a"), row("flat", [0.2], backbone="b"), row("flat", [0.9], "h", backbone="b")]
    differences = compare_with_baseline([*rows, row("sahc", [0.5], backbone="b", weight=2)], FLAT)
    assert len(differences) == 3 and differences[0]["mean"] == pytest.approx(0.3)


def test_tables_give_mean_and_sample_deviation_and_keep_test_sets_apart():
    rows = [row("flat", [0.5, 0.7], data="x"), row("sahc", [0.7, 0.7], data="x"), row("flat", [0.9], "h", data="y")]
    tables = score_tables([grid_row.summarize() for grid_row in rows])
    assert [table.title for table in tables] == ["data=x", "data=y"]
    assert "| flat | 2 | 60.00 (14.14) |" in as_markdown(tables)
    assert "| sahc | 2 | **70.00 (0.00)** |" in as_markdown(tables)
    assert r"sahc & 2 & \textbf{70.00 (0.00)} &" in as_latex(tables)
    sheet = list(csv.DictReader(io.StringIO(as_csv(tables))))
    assert [(line["data"], line["Level 1 OA mean"], line["Level 1 OA sd"]) for line in sheet] == [
        ("x", "60.0000", "14.1421"),
        ("x", "70.0000", "0.0000"),
        ("y", "90.0000", ""),
    ]


def test_a_negative_difference_stays_a_number_in_a_spreadsheet():
    tables = difference_tables(compare_with_baseline([row("flat", [0.5]), row("sahc", [0.4])], FLAT))
    assert next(csv.DictReader(io.StringIO(as_csv(tables))))["Difference"] == "-10.0000"


def test_names_stay_text_in_every_format():
    tables = class_tables([row(ODD, [0.5], name=ODD)])
    headings, first, _ = csv.reader(io.StringIO(as_csv(tables)))
    assert f"'{ODD} mean" in headings and f"'{ODD}" in first
    tokens = MarkdownIt("js-default", {"html": True}).parse(as_markdown(tables))
    cells = [token.children for token in tokens if token.type == "inline" and "λ" in token.content]
    assert len(cells) == 4 and all(
        (child.type, child.content) == ("text", ODD.replace("\n", " ")) for (child,) in cells
    )
    escaped = (
        r"=1+1 \textless{}b\textgreater{}\textbar{}{*}x{*}\_ \textbackslash{} \$a\$ \& \{50\%\} "
        r"\#\textasciitilde{}\textasciicircum{} {[}z{]}(u) λ"
    )
    assert as_latex(tables).count(escaped) == 4


def test_an_added_metric_gets_a_column_and_is_compared_where_both_rows_have_it():
    rows = [row("flat", [0.5]), row("sahc", [0.6]), row("hrn", [0.7])]
    for grid_row, kappa in zip(rows, [0.2, 0.45], strict=False):
        grid_row.outcomes[0, None]["test"]["levels"][0]["kappa"] = kappa
    sheet = csv.DictReader(io.StringIO(as_csv(score_tables([grid_row.summarize() for grid_row in rows]))))
    assert [line["Level 1 kappa mean"] for line in sheet] == ["20.0000", "45.0000", ""]
    (sentence,) = describe_differences(compare_with_baseline(rows, FLAT), "kappa")
    assert "method=sahc from method=flat: +25.00 points of level 1 kappa" in sentence
    assert rows[2].finest_spread("test", "kappa") is None
