"""Writes the fixtures in `v1/` from generated data. Run it only against the released code, commit 67ad3f8.

The commit that last changed `v1/` has that code, with these tests as they were written for it:

    git worktree add /tmp/released $(git log -1 --format=%H -- tests/release/v1) && cd /tmp/released
    PYTHONPATH=$PWD/platform python -m tests.release.make_fixtures [PART ...]

If a test fails after a change, the change broke what users hold. Recording the fixtures again would hide that.
The part `data` comes first, and all others must follow it. `workspace` starts Ray and MLflow.
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zlib
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import yaml

import landtree
from tests import generated
from tests.release import cases, fixtures, interface, internals, plugin_jobs, work
from tests.release.answers import answers_of
from tests.release.fixtures import HOME, V1

RELEASE = "67ad3f8"
DATA = HOME / "data"


def require_the_release():
    package = Path(landtree.__file__).parent
    if subprocess.run(["git", "diff", "--quiet", RELEASE, "--", "."], cwd=package).returncode:
        sys.exit(f"{package} is not the released code.")


def pack(name, *folders):
    """In a fixed order, with one modification time and no owner."""
    files = sorted(file for folder in folders for file in (HOME / folder).rglob("*") if file.is_file())
    with tarfile.open(V1 / f"{name}.tar.xz", "w:xz", preset=6) as archive:
        for file in files:
            entry = tarfile.TarInfo(file.relative_to(HOME).as_posix())
            entry.size = file.stat().st_size
            entry.mtime = fixtures.MODIFIED
            archive.addfile(entry, io.BytesIO(file.read_bytes()))


def record(name, sections):
    """A line for each entry of each section, which keeps the file short and searchable."""
    blocks = []
    for section, entries in sections.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        blocks.append(f" {json.dumps(section)}: {{\n" + ",\n".join(lines) + "\n }")
    (V1 / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def noisy_image(codes, seed=0):
    """The classes overlap, so that scores stay below 1 and tell models apart."""
    noise = np.random.default_rng(seed).integers(1, 8, (len(generated.BANDS), *codes.shape)) * 150
    return (np.moveaxis(generated.SPECTRA[codes], -1, 0) + noise).astype(np.uint16)


def write_job(folder, task="segmentation", **data):
    file = generated.write_job(folder, task, **data)
    job = yaml.safe_load(file.read_text())
    # Without context, a network would give the same losses however its chips were flipped or turned.
    job["model"] = {"backbone": {"name": "pixel", "width": 8, "layers": 1, "context": 1}}
    job["model"] |= {} if task == "multilabel" else {"method": "sahc"}
    job["train"] |= {"epochs": 3, "batch_size": 4 if task == "segmentation" else 8}
    file.write_text(yaml.safe_dump(job))


def write_data():
    codes = generated.fields(96, 96)
    image = noisy_image(codes)
    image[:, 3:6, 2:9] = 0  # No data.
    labels = codes.copy()
    labels[40:44] = 0  # Unlabelled.
    labels[:, 20:26][labels[:, 20:26] == 1] = 9  # Known only as forest.
    generated.write_raster(DATA / "site" / "image.tif", image, names=generated.BANDS, nodata=0)
    generated.write_raster(DATA / "site" / "labels.tif", labels)
    write_job(DATA / "site")
    write_job(DATA / "patches", "multilabel", images="../site/image.tif", labels="../site/labels.tif", chip=9)

    for seed, day in enumerate(("20230410", "20230425", "20230515", "20230620")):
        image = noisy_image(codes[:48, :48], seed)
        generated.write_raster(DATA / "series" / "images" / f"{day}.tif", image, names=generated.BANDS, nodata=0)
    generated.write_raster(DATA / "series" / "labels.tif", labels[:48, :48])
    write_job(DATA / "series", images="images", time="acquisitions", chip=8)

    spectra = np.concatenate([noisy_image(codes[:24, :24], seed) for seed in range(12)])
    generated.write_raster(DATA / "spectra" / "image.tif", spectra)
    generated.write_raster(DATA / "spectra" / "labels.tif", codes[:24, :24])
    write_job(DATA / "spectra", "scene", images="image.tif", labels="labels.tif", chip=3)

    generated.write_class_folders(DATA / "scenes" / "images", per_class=8)
    write_job(DATA / "scenes", "scene", images="images", chip=16)

    generated.write_parcels(DATA / "parcels", count=8)
    write_job(DATA / "parcels", "object", labels={"path": "parcels.gpkg", "field": "code"}, chip=8)


def trained(case):
    with tempfile.TemporaryDirectory() as scratch:
        internals.fit(cases.job_of(DATA, case), Path(scratch))
        return landtree.load_model(Path(scratch) / "run" / "model")


def make_data():
    with fixtures.home_with():
        write_data()
        # Models that other fixtures start from. The later ones need the earlier.
        models = cases.SOURCES | {"transferred": cases.ALL["translu"]}
        models |= {task: (cases.TASKS[task], {}) for task in ("scene", "multilabel", "object")}
        for name, case in models.items():
            trained(case).save(DATA / "sources" / name)
        pack("data", "data")


def make_losses():
    with fixtures.home_with("data"):
        losses = {}
        for name, case in cases.TRAINED.items():
            epochs = internals.fit(cases.job_of(DATA, case), HOME / name)
            losses[name] = fixtures.losses_and_scores(epochs)
        assert len({json.dumps(course) for course in losses.values()}) == len(losses), "Each setting must matter."
        record("losses", losses)


def sample_images(store, count):
    """Training chips in physical units, with a pixel that has no data."""
    chips = generated.all_chips(store, "train")
    places = np.linspace(0, len(chips["image"]) - 1, count).astype(int)
    units = chips["units"][places, :, :, None, None]
    images = chips["image"][places].astype(np.float32) * units[:, 0] + units[:, 1]
    images[0, :, 1, 1] = np.nan
    return images


@torch.no_grad()
def fill_with_patterns(model, images):
    """Gives each parameter its own short repeating pattern, scaled so that the input still reaches the output."""
    for name, parameter in model.network.named_parameters():
        random = np.random.default_rng(zlib.crc32(name.encode()))
        pattern = random.integers(-4, 5, 53) / 4
        values = torch.from_numpy(np.resize(pattern - pattern.mean(), parameter.shape))
        if sum(side > 1 for side in parameter.shape) > 1:
            values = values / parameter[0].numel() ** 0.5
        else:  # Biases stay near 0, and the gains of norms and branches near 1.
            values = values / 4 + (not name.endswith("bias"))
        parameter.copy_(values.bfloat16())
    # Batch normalisation needs the statistics of what it will see, or the signal fades or explodes.
    norms = [module for module in model.network.modules() if isinstance(module, torch.nn.BatchNorm2d)]
    values = torch.from_numpy(images)
    hooks = [norm.register_forward_pre_hook(set_statistics) for norm in norms]
    model.network.eval()(model.normalise(values, values.isfinite().all(1)))
    for hook in hooks:
        hook.remove()


def set_statistics(norm, inputs):
    """A pattern again. One scale for all channels keeps the quiet ones from amplifying rounding errors."""
    pattern = torch.arange(norm.num_features) % 7 / 8
    power = inputs[0].square().mean()
    norm.running_mean.copy_(((pattern - 0.375) * power.sqrt() / 4).bfloat16())
    norm.running_var.copy_(((pattern + 0.625) * power).bfloat16())


def make_models():
    with fixtures.home_with("data"):
        checksums, keys = {}, {}
        for name, case in cases.SAVED.items():
            job = cases.job_of(DATA, case)
            store = generated.store_of(job, HOME / "stores")
            images = sample_images(store, 1 if job.task == "segmentation" else 6)
            if name in cases.BY_METHOD:
                model = trained(case)
            else:
                model = generated.loop_of(job, store, HOME / "stores" / "run").model
                fill_with_patterns(model, images)
            folder = HOME / "models" / name
            model.save(folder)
            model = landtree.load_model(folder)
            answers = answers_of(model, images)
            mirrored = answers_of(model, images[::-1, :, ::-1].copy())
            change = np.abs(answers["probabilities3"] - mirrored["probabilities3"]).max()
            print(f"{name}: other images move a probability by {change:.4f}")
            assert change > 0.004, "The answers must depend on the images, by far more than the tests' tolerance."
            np.save(folder / "images.npy", images)
            np.savez(folder / "answers.npz", **answers)
            checksums[name] = model.checksum()
        for name, case in cases.ALL.items():
            keys[name] = internals.run_key(cases.job_of(DATA, case), HOME / "workspace")
        pack("models", "models")
        record("keys", {"model checksums": checksums, "runs": keys})


def make_plugins():
    with fixtures.home_with("data"):
        subprocess.run([sys.executable, "-m", plugin_jobs.__name__, DATA, HOME / "plugins"], check=True)
        results = {name: json.loads((HOME / "plugins" / f"{name}.json").read_text()) for name in plugin_jobs.PLUGINS}
        record("plugins", results)


def make_interface():
    from landtree.models.catalogue import BACKBONES

    from landtree.models.decoders import RECIPES

    assert sorted(cases.METHODS) == generated.BUILT_IN
    assert sorted(cases.BACKBONES) == sorted(BACKBONES.entries())
    assert sorted(cases.DECODERS) == sorted(RECIPES)
    with fixtures.home_with("data"):
        record("interface", interface.interface(DATA))


def train_until_interrupted(job, workspace):
    """As Ctrl-C would, just after a checkpoint in the middle of the second epoch."""
    from landtree.training.checkpoints import save_checkpoint

    def save_then_stop(folder, position, state, keep):
        save_checkpoint(folder, position, state, keep)
        if position == (1, 2):
            raise KeyboardInterrupt

    with (
        mock.patch("landtree.commands.train._fit", generated.fit_here),
        mock.patch("landtree.training.loop.save_checkpoint", save_then_stop),
        suppress(KeyboardInterrupt),
    ):
        internals.train(job, workspace=workspace)


def fill_workspace(workspace):
    """Returns what identifies each thing in it."""
    stores = {task: internals.prepare(work.job_of_task(task), workspace=workspace) for task in cases.TASKS}
    finished = internals.train(work.job("finished"), workspace=workspace)
    landtree.promote_model(finished["model_uri"], workspace=workspace)
    train_until_interrupted(work.job("unfinished"), workspace)
    sweep = internals.tune(work.job("sweep"), workspace=workspace)
    grid = internals.grid(work.job("grid"), workspace=workspace)
    for name, options in work.MAP_OPTIONS.items():
        internals.predict(work.CHAMPION, work.IMAGE, work.MAPS / name, workspace=workspace, **options)
    return {
        "stores": {task: {"key": Path(store["store"]).name, "chips": store["chips"]} for task, store in stores.items()},
        "finished": {key: finished[key] for key in ("run_id", "model_uri", "best_epoch", "val", "test")},
        "sweep": {key: sweep[key] for key in ("trials", "best", "sweep_run_id", "model_uri")},
        "grid": {"run_id": grid["run_id"], "cells": [[cell["run_id"], cell["model_uri"]] for cell in grid["cells"]]},
    }


def go_on_with(workspace):
    """What the release gives when the work goes on."""
    results = {name: command(workspace) for name, command in work.LOOKUPS.items()}
    results["resume"] = internals.train(work.job("unfinished"), workspace=workspace)
    results["evaluate"] = internals.evaluate(work.CHAMPION, work.job("finished"), workspace=workspace, min_accuracy=0.6)
    model = DATA / "sources" / "multilabel"
    results["evaluate multilabel"] = internals.evaluate(model, work.job_of_task("multilabel"), workspace=workspace)
    tables = {}
    for task in ("scene", "object"):
        results[f"predict {task}"], tables[task] = work.classify(task, workspace)
    sweep = internals.tune(work.longer_sweep(), workspace=workspace)
    grid = internals.grid(work.wider_grid(), workspace=workspace)
    new_cell = grid["cells"][-1]
    uninterrupted = internals.fit(work.job("unfinished"), HOME / "uninterrupted")
    return {
        "uninterrupted": fixtures.losses_and_scores(uninterrupted),
        "next trial": sweep["trials"][-1] | {"run_id": None},
        "next cell": work.training_in(workspace / "runs" / new_cell["folder"]),
        "mlflow": work.tracked(workspace, new_cell["run_id"]),
        "tables": tables,
        "result keys": {name: sorted(interface.json_keys(result)) for name, result in results.items()},
    }


def make_workspace():
    with fixtures.home_with("data"):
        with chdir(HOME):  # A new MLflow database stores the current folder.
            internals.mlflow_client(HOME / "workspace")
        facts = fill_workspace(HOME / "workspace")
        pack("workspace", "workspace", "maps")
        facts |= go_on_with(shutil.copytree(HOME / "workspace", HOME / "later"))
        record("workspace", facts)


PARTS = {
    "data": make_data,
    "interface": make_interface,
    "models": make_models,
    "losses": make_losses,
    "plugins": make_plugins,
    "workspace": make_workspace,
}

if __name__ == "__main__":
    require_the_release()
    torch.set_num_threads(1)  # As in the tests: sums over threads round differently.
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
