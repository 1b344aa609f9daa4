"""The jobs in the released workspace, and what a user might do with it next.

`make_fixtures.py` records what these steps gave with the release, and the tests take them again.
"""

import csv
import json

import pyogrio
import rasterio

import landtree
from tests.release import cases, fixtures, internals
from tests.release.interface import json_keys

DATA = fixtures.HOME / "data"
IMAGE = DATA / "site" / "image.tif"
MAPS = fixtures.HOME / "maps"
CHAMPION = "models:/finished@champion"

JOBS = {
    "finished": {},
    "unfinished": {"train.checkpoint_steps": 2, "train.average": 0.8, "train.augment.rotate": 20},
    "sweep": {"train.epochs": 2, "tune": {"trials": 2, "concurrency": 1, "space": {"train.lr": {"log": [0.01, 0.1]}}}},
    "grid": {"train.epochs": 2, "grid": {"model.method": ["flat", "sahc"], "concurrency": 1}},
}
# The folder of each set of maps, and the options that it was made with.
MAP_OPTIONS = {"plain": {}, "trusted": {"min_accuracy": 0.6, "window": 24, "overlap": 0.5}}


def job(name, changes=None):
    return cases.job_of(DATA, ("site", {"name": name} | JOBS[name])).override(changes or {})


def job_of_task(task):
    return cases.job_of(DATA, (cases.TASKS[task], {}))


def longer_sweep():
    return job("sweep", {"tune.trials": 3})


def wider_grid():
    return job("grid", {"grid": {"model.method": ["flat", "sahc", "hxe"], "concurrency": 1}})


def _area_from_a_sample(workspace):
    """Any labels will do for the result's keys, so the points take the codes in turn."""
    drawn, labelled = workspace / "drawn.csv", workspace / "labelled.csv"
    landtree.area(MAPS / "plain", draw=40, output=drawn, per_class=5)
    points = list(csv.DictReader(drawn.read_text(encoding="utf-8-sig").splitlines()))
    with labelled.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(points[0]))
        writer.writeheader()
        writer.writerows(point | {"reference": number % 4 + 1} for number, point in enumerate(points))
    return landtree.area(MAPS / "plain", labelled)


# Commands that find all they need in the workspace, and so start no Ray.
LOOKUPS = {
    "init": lambda workspace: landtree.init(IMAGE, IMAGE.with_name("labels.tif"), output=workspace / "started"),
    "check": lambda workspace: landtree.check(job("finished"), workspace=workspace),
    "check objects": lambda workspace: landtree.check(job_of_task("object"), workspace=workspace),
    "prepare": lambda workspace: internals.prepare(job("finished"), workspace=workspace),
    "train": lambda workspace: internals.train(job("finished"), workspace=workspace),
    "tune": lambda workspace: internals.tune(job("sweep"), workspace=workspace),
    "grid": lambda workspace: internals.grid(job("grid"), workspace=workspace),
    "grid --dry-run": lambda workspace: internals.grid(wider_grid(), workspace=workspace, dry_run=True),
    "predict": lambda workspace: internals.predict(CHAMPION, IMAGE, MAPS / "plain", workspace=workspace),
    "models list": lambda workspace: landtree.list_models(image=IMAGE, workspace=workspace),
    "models best": lambda workspace: landtree.best_model(workspace=workspace),
    "models show": lambda workspace: landtree.show_model(CHAMPION, workspace=workspace),
    "models promote": lambda workspace: landtree.promote_model("models:/finished/1", workspace=workspace),
    "models export": lambda workspace: landtree.export_model(CHAMPION, workspace / "exported", workspace=workspace),
    "report run": lambda workspace: landtree.report(CHAMPION, workspace=workspace),
    "report sweep": lambda workspace: landtree.report(job("sweep"), workspace=workspace),
    "report grid": lambda workspace: landtree.report(job("grid"), workspace=workspace),
    "area": _area_from_a_sample,
}


def epochs_in(run_folder):
    return json.loads((run_folder / "history.json").read_text())["epochs"]


def training_in(run_folder):
    return fixtures.losses_and_scores(epochs_in(run_folder))


def tracked(workspace, run_id):
    """What MLflow holds of a run and its model version. Values that differ from run to run are left out."""
    client = internals.mlflow_client(workspace)
    run = client.get_run(run_id)
    (version,) = client.search_model_versions(f"run_id = '{run_id}'")
    table = {f"param {name}": value for name, value in run.data.params.items()}
    table |= {f"metric {name}": "present" for name in run.data.metrics}
    table |= {f"artifact {file.path}": "present" for file in client.list_artifacts(run_id)}
    for name, value in run.data.tags.items():
        varies = name.startswith("version.") or name == "landtree.token"
        table[f"tag {name}"] = "present" if varies else value
    card = json.loads(version.tags["landtree.card"])
    return table | {f"card {key}": "present" for key in json_keys(card)}


def geotiff_facts(file):
    with rasterio.open(file) as dataset:
        facts = {f"tag {name}": value for name, value in dataset.tags().items()}
        facts["bands"] = [dataset.descriptions, dataset.dtypes, dataset.scales, str(dataset.nodata)]
        facts["place"] = [dataset.crs.to_epsg(), tuple(dataset.transform)]
        if dataset.colorinterp[0].name == "palette":
            facts["colours"] = [dataset.colormap(1)[code] for code in range(12)]
        return facts


def classify(task, workspace):
    """Predicts with the task's saved model. Returns the command's result, and the columns of the table it wrote."""
    images = DATA / "parcels" / "image.tif" if task == "object" else DATA / "scenes" / "images" / "Water"
    result = internals.predict(DATA / "sources" / task, images, fixtures.HOME / task, workspace=workspace)
    (table,) = result["outputs"]
    facts, _, _, columns = pyogrio.raw.read(table)
    return result, {name: column.tolist() for name, column in zip(facts["fields"], columns, strict=True)}
