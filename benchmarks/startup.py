"""`landtree predict` of the demo's scene, against importing the libraries that it cannot do without."""

import os
import subprocess
import sys
from functools import partial

import landtree
from benchmarks.harness import Trial, median_ratio, seconds


def _run(*arguments: object) -> None:
    # Both sides may cache their bytecode, as they do after an install.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL, env=environment)


def measure(trial: Trial) -> dict:
    """Each side is a new process. Ours finds the model in the registry and maps anew. A lower ratio is better."""
    workspace = trial.folder / "workspace"
    model_uri = landtree.demo(workspace=workspace, local=True)["model_uri"]
    image = workspace / "demo" / "indian-pines.tif"
    predict = ["predict", model_uri, image, "-o", trial.folder / "maps", "--workspace", workspace, "--fresh"]
    sides = {
        "ours": partial(seconds, partial(_run, "-m", "landtree", *predict)),
        "reference": partial(seconds, partial(_run, "-c", "import torch, timm, rasterio, mlflow")),
    }
    for warm_up in sides.values():
        warm_up()
    times = trial.turns(**sides)
    return {"ratio": median_ratio(times["ours"], times["reference"]), "unit": "seconds", **times}
