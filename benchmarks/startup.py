"""`landtree predict` of the demo's scene, against importing the libraries that it cannot do without."""

import os
import subprocess
import sys

import landtree
from benchmarks.harness import Harness, median_ratio, timed


def measure(harness: Harness) -> dict:
    """Each side is a new process. Ours finds the model in the registry and maps anew. A lower ratio is better."""
    workspace = harness.folder / "workspace"
    model_uri = landtree.demo(workspace=workspace, local=True)["model_uri"]
    image = workspace / "demo" / "indian-pines.tif"
    command = ["predict", model_uri, image, "-o", harness.folder / "maps", "--workspace", workspace, "--fresh"]
    ours = timed(_run_python, "-m", "landtree", *command)
    reference = timed(_run_python, "-c", "import torch, timm, rasterio, mlflow")
    # One run of each fills the caches.
    ours()
    reference()
    times = harness.alternate(ours=ours, reference=reference)
    return {"ratio": median_ratio(times["ours"], times["reference"]), "unit": "seconds", **times}


def _run_python(*arguments: object) -> None:
    # Both sides may cache their bytecode, as they do after an install.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL, env=environment)
