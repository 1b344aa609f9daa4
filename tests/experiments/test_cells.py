"""Planning a grid, without Ray."""

import pytest

import landtree
from tests.generated import load_job


def plan(site, grid, *overrides):
    job = load_job(site, *overrides).override({"grid": grid})
    return landtree.grid(job, workspace=site / "workspace", dry_run=True)


def test_the_product_less_exclusions_and_nothing_written(site):
    axes = {"model.method": ["flat", "sahc"], "data.chip": [16, 8], "train.seed": [0, 1]}
    planned = plan(site, axes | {"exclude": [{"model.method": "sahc", "data.chip": 8}]})
    assert [tuple(cell["params"].values()) for cell in planned["cells"]] == [
        (method, chip, seed) for method, chip in (("flat", 16), ("flat", 8), ("sahc", 16)) for seed in (0, 1)
    ]
    assert (planned["excluded"], planned["stores"]) == (2, 2) and not (site / "workspace").exists()


def test_an_option_varies_only_the_methods_that_have_it(site):
    planned = plan(site, {"model.method": ["flat", "sahc"], "model.method.consensus_weight": [0.1, 1]})
    assert [list(cell["params"].values()) for cell in planned["cells"]] == [["flat"], ["sahc", 0.1], ["sahc", 1]]


def test_variants_change_several_settings_together(site):
    variants = {"recipe": {"plain": None, "small": {"data.chip": 8, "train.lr": 0.1}}}
    planned = plan(site, {"variants": variants, "train.seed": [0]})
    assert [cell["params"]["recipe"] for cell in planned["cells"]] == ["plain", "small"] and planned["stores"] == 2


def test_an_impossible_pair_is_listed_and_skipped(site):
    (site / "two.csv").write_text("level1,level2,code\na,b,1\na,c,2\nd,e,3\nd,f,4\n")
    methods = ["flat", {"name": "multihead", "level_weights": [1, 1, 1]}]
    planned = plan(site, {"taxonomy": ["classes.csv", "two.csv"], "model.method": methods})
    (skipped,) = planned["skipped"]
    assert len(planned["cells"]) == 3 and skipped["params"]["taxonomy"] == "two.csv"
    assert "level_weights" in skipped["reason"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"model.method": ["flat", "sahx"], "train.seed": [0, 1]}, "sahx.*Did you mean 'sahc'"),
        ({"train.sed": [0, 1]}, "Did you mean 'seed'"),
        ({"trian.seed": [0, 1]}, "no setting that can vary"),
        ({"train.seed": [0, 0]}, "each once"),
        ({"model.method.consensus_wait": [0, 1]}, "Did you mean 'consensus_weight'"),
        ({"train.seed": [0, 1], "exclude": [{"train.seed": 2}]}, "has no value 2"),
        ({"train.seed": [0], "exclude": [{"train.seed": 0}]}, "leaves out all"),
        ({"data.images": ["image.tif", "gone.tif"]}, "gone.tif"),
        ({"train.seed": list(range(1000)), "train.epochs": list(range(1, 200))}, "limit is 100,000"),
        ({}, "has no grid"),
    ],
)
def test_mistakes(site, grid, message):
    with pytest.raises(landtree.UserError, match=message):
        plan(site, grid)
