from pathlib import Path

import pytest

from docs.job_reference import PAGE, page
from landtree import Job, Taxonomy, UserError
from tests.generated import load_job

EXAMPLES = sorted((Path(__file__).parents[2] / "jobs").glob("*.yaml"))
FULL = """
name: lanjaron
task: segmentation
taxonomy: corine
data:
  images: landsat8_30m.tif
  labels: {path: clc.gpkg, layer: clc, field: CODE_18}
  chip: 32
  bands: [B2, B3, B4, B5]
  split: {val: 0.15, test: 0.15, seed: 0}
model:
  backbone: resnet18
  decoder: unet
  method: {name: sahc, level_weights: [0.3, 0.2, 0.5], consensus_weight: 1.0}
  decode: path
train: {epochs: 20, batch_size: 32, lr: 1e-3, weight_decay: 0.05, seed: 0, workers: 1}
tune:
  trials: 20
  space: {train.lr: {log: [1e-6, 1e-3]}, model.method.level_weights: simplex}
grid: {model.method: [flat, sahc, bhccm], train.seed: [0, 1, 2]}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_full_job_and_its_relative_paths(tmp_path, encoding):
    (tmp_path / "job.yaml").write_text(FULL, encoding=encoding, newline="\r\n")
    job = load_job(tmp_path)
    assert job.data.images == [str(tmp_path / "landsat8_30m.tif")]
    assert job.train.lr == 0.001
    assert job.model.method.options().level_weights == [0.3, 0.2, 0.5]
    assert Job.model_validate(job.model_dump(mode="json")) == job


@pytest.mark.parametrize(("task", "method"), [("segmentation", "haf"), ("multilabel", "multihead")])
def test_the_default_method_serves_the_task_and_follows_overrides(task, method):
    job = Job(name="a", task=task, taxonomy="corine", data={"images": "a.tif", "labels": "b.tif"})
    assert job.model.method.name == job.override({"model.backbone": "pixel"}).model.method.name == method
    usual = job.override({"task": "segmentation"}).model
    assert usual.complete() == job.override({"model.method": "haf"}).model.complete()
    assert job.override({"model.method": "flat"}).model.decode == "path"


def test_overrides_reach_into_short_forms(site):
    job = load_job(site, "model.method=bhccm", "model.method.fusion=none", "data.labels.ignore=[7]", "train.lr=1e-4")
    assert (job.model.method.name, job.model.method.options().fusion) == ("bhccm", "none")
    assert (job.data.labels.path, job.data.labels.ignore) == ([str(site / "labels.tif")], [7])
    assert job.override({"train.seed": 3}).train == job.train.model_copy(update={"seed": 3})


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trian.epochs=1", "unknown key 'trian'. Did you mean 'train'"),
        ("train.epoch=1", "train: unknown key 'epoch'. Did you mean 'epochs'"),
        ("data.split.tset=0.1", "data.split: unknown key 'tset'. Did you mean 'test'"),
        ("model.method=shac", "unknown method 'shac'. Did you mean 'sahc'"),
        ("model.method.consensus_wieght=1", "Did you mean 'consensus_weight'"),
        ("model.backbone=resnet81", "unknown backbone 'resnet81'. Did you mean 'resnet"),
        ("model.decoder=unte", "Did you mean 'unet'"),
        ("model.decode=best", "model.decode: .*'top-down'"),
        ("train.epochs=0", "train.epochs: .*greater than or equal to 1"),
        ("train.workers=8", "total over all workers"),
        ("data.split.test=0.9", "add up to less than 1"),
        ("data.labels=null", "segmentation needs label"),
        ("data.bands=[B4, b04]", "listed twice"),
        ("data.stride=5", "multiple of it"),
        ("name=a/b", "model URI"),
        ("epochs", "key=value"),
    ],
)
def test_mistakes_are_named(site, override, message):
    with pytest.raises(UserError, match=message):
        load_job(site, override)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example_jobs_load(path):
    assert Taxonomy.load(Job.load(path).taxonomy).depth >= 2


def test_the_job_file_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "Run: python -m docs.job_reference"


def test_a_name_may_have_an_accent_as_macos_writes_it(site):
    assert Job.load(site / "job.yaml", {"name": "fore\u0302t"}).name == "for\u00eat"
