"""Trains, saves, loads and runs plug-ins that were written for the release.

Plug-ins stay registered for the life of a process, so this runs in its own:

    python -m tests.release.plugin_jobs DATA OUTPUT
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import torch

import landtree
from tests.release import cases, fixtures, internals
from tests.release.answers import answers_of

# Kept as text, so that no formatter or renaming touches them. `mine` is the example in the released docs/models.md.
TEXTS = Path(__file__).with_name("plugins")
PLUGINS = {
    "mine": {"model.method": "coarse-first"},
    "own_backbone": {"model.backbone": {"name": "four-maps", "width": 6}, "train.optimizer": "sgd"},
    "own_method": {"model": {"method": {"name": "mixed-bands", "penalty": 0.5}}},
}


def main(data, output):
    torch.set_num_threads(1)
    image = landtree.open_scene(data / "site" / "image.tif").read(window=(0, 0, 16, 16))
    for name, changes in PLUGINS.items():
        folder = output / name
        folder.mkdir(parents=True)
        plugin = shutil.copy(TEXTS / f"{name}.py.txt", folder / f"{name}.py")
        job = cases.job_of(data, ("site", {"plugins": [str(plugin)], **changes}))
        epochs = internals.fit(job, folder)
        landtree.load_model(folder / "run" / "model").save(folder / "saved")
        answers = answers_of(landtree.load_model(folder / "saved"), image[None])
        result = {
            "key": internals.run_key(job, folder),
            "training": fixtures.losses_and_scores(epochs),
            "probabilities": np.ravel(answers["probabilities3"])[::5].tolist(),
        }
        (output / f"{name}.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
