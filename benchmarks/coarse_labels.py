"""What coarse labels add when only a tenth of the fine ones are kept: python -m benchmarks.coarse_labels JOB FOLDER

It writes label files and a grid into FOLDER, and runs that. The coarse labels are the true ones, cut off at a level.
Validation and test keep all their fine labels.
"""

import csv
import sys
from pathlib import Path

import numpy as np
import rasterio

import landtree
from landtree.chips.splits.assign import SPLITS
from landtree.chips.store.store import ChipStore
from landtree.storage.paths import to_location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend
from tests.generated import all_chips, write_polygons

_KEPT = 0.1


def _cut_off(tree: Taxonomy, nodes: np.ndarray, level: int) -> np.ndarray:
    return np.array([*tree.levels[level], UNLABELLED])[tree.classes_of_label[nodes, level]]


def _write_scenes(folder: Path, store: ChipStore, tree: Taxonomy) -> tuple[dict, list[dict]]:
    rows, split = {name: [] for name in ("fine", "level1", "level2")}, {}
    for name in SPLITS:
        chips = store.read(name, np.arange(store.rows(name)), ["origin", "label"])
        images, nodes = np.array(store.manifest.images)[chips["origin"][:, 0]], chips["label"]
        kept = (np.arange(len(nodes)) % round(1 / _KEPT) == 0) | (name != "train")
        rows["fine"] += zip(images[kept], nodes[kept], strict=True)
        for level in (0, 1):
            rows[f"level{level + 1}"] += zip(images, _cut_off(tree, nodes, level), strict=True)
        if name != "train":
            (folder / f"{name}.txt").write_text("\n".join(images))
            split[name] = str(folder / f"{name}.txt")
    for name, pairs in rows.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(
                [("image", "label"), *((own, "/".join(tree.nodes[node].path)) for own, node in pairs)]
            )
    return split, [{"path": str(folder / f"{name}.csv")} for name in rows]


def _write_rasters(folder: Path, store: ChipStore, tree: Taxonomy) -> tuple[dict, list[dict]]:
    grid, side, legend = landtree.open_scene(store.manifest.images[0]).grid, store.manifest.chip, Legend(tree)
    whole, fine = np.full((2, grid.height + side, grid.width + side), UNLABELLED)
    split = {}
    for name in SPLITS:
        chips, boxes = all_chips(store, name), []
        kept = np.random.default_rng(0).permutation(len(chips["label"])) < _KEPT * len(chips["label"])
        for labels, (_, top, left), keep in zip(chips["label"], chips["origin"], kept, strict=True):
            for plane in (whole, fine) if keep or name != "train" else (whole,):
                np.copyto(plane[top : top + side, left : left + side], labels, where=labels >= 0)
            boxes.append(grid.part(type(grid.whole)(top, left, side, side)).outline(grid.crs))
        if name != "train":
            split[name] = str(write_polygons(folder / f"{name}.gpkg", boxes, [1] * len(boxes), grid.crs))
    planes = {"fine": fine, "level1": _cut_off(tree, whole, 0), "level2": _cut_off(tree, whole, 1)}
    place = {"height": grid.height, "width": grid.width, "crs": grid.crs, "transform": grid.transform, "count": 1}
    for name, nodes in planes.items():
        with rasterio.open(folder / f"{name}.tif", "w", dtype=legend.dtype, nodata=legend.nodata, **place) as dataset:
            dataset.write(legend.encode_nodes(nodes[: grid.height, : grid.width]), 1)
    return split, [{"path": str(folder / f"{name}.tif")} for name in planes]


def main(job_file: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    job, workspace = landtree.Job.load(job_file), folder / "workspace"
    store = ChipStore.open(
        to_location(landtree.prepare(job.override({"data.stride": None}), workspace=workspace)["store"])
    )
    split, (fine, *coarse) = (_write_scenes if job.task == "scene" else _write_rasters)(folder, store, job.tree())
    longer = {"data.labels": fine, "train.epochs": round(job.train.epochs / _KEPT)}
    variants = {"a tenth": {"data.labels": fine}, "a tenth, as many steps": longer}
    variants |= {f"with level {level}": {"data.labels": [fine, own]} for level, own in enumerate(coarse, 1)}
    grid = {"variants": {"labels": variants}, "model.method": ["haf", "multihead"], "train.seed": [0, 1, 2]}
    for row in landtree.grid(job.override({"data.split": split, "grid": grid}), workspace=workspace)["summary"]:
        scores = (
            f"{name} {own[name]['mean']:.3f} ({own[name]['sd']:.3f})"
            for own in row["levels"]
            for name in ("oa", "miou")
        )
        print(f"{row['params']['labels']}, {row['params']['model.method']}: {', '.join(scores)}")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve())
