"""What coarse labels add when only a tenth of the fine ones are kept: python -m benchmarks.coarse_labels JOB FOLDER

It writes label files and a grid into FOLDER, and runs that. The coarse labels are the true ones, cut off at a level.
Validation and test keep all their fine labels.
"""

import csv
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

import landtree
from benchmarks.data import open_store
from landtree.chips.splits.assign import SPLITS
from landtree.chips.store.store import ChipStore
from landtree.imagery.geo.grid import PixelGrid, Window
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend
from tests.generated import all_chips, write_polygons

_KEPT_SHARE = 0.1
_COARSE_LEVELS = {"level1": 0, "level2": 1}


class LabelFiles(NamedTuple):
    fine: Path
    coarse: list[Path]
    """A file for each coarse level."""
    split: dict[str, str]
    """The `data.split` that keeps the validation and test data where they were."""


def _coarsen(taxonomy: Taxonomy, nodes: np.ndarray, level: int) -> np.ndarray:
    """Replaces each node by its ancestor at a level."""
    level_nodes = np.array([*taxonomy.levels[level], UNLABELLED])
    return level_nodes[taxonomy.classes_of_label[nodes, level]]


def _write_table(file: Path, rows: list[tuple[str, int]], taxonomy: Taxonomy) -> Path:
    with file.open("w", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["image", "label"])
        for image, node in rows:
            writer.writerow([image, "/".join(taxonomy.nodes[node].path)])
    return file


def _write_scene_labels(folder: Path, store: ChipStore, taxonomy: Taxonomy) -> LabelFiles:
    fine_rows: list[tuple[str, int]] = []
    coarse_rows: dict[str, list[tuple[str, int]]] = {name: [] for name in _COARSE_LEVELS}
    split_files = {}
    for split in SPLITS:
        chips = store.read(split, np.arange(store.rows(split)), ["origin", "label"])
        images = np.array(store.manifest.images)[chips["origin"][:, 0]]
        nodes = chips["label"]
        step = round(1 / _KEPT_SHARE) if split == "train" else 1
        fine_rows += zip(images[::step], nodes[::step], strict=True)
        for name, level in _COARSE_LEVELS.items():
            coarse_rows[name] += zip(images, _coarsen(taxonomy, nodes, level), strict=True)
        if split != "train":
            file = folder / f"{split}.txt"
            file.write_text("\n".join(images))
            split_files[split] = str(file)
    fine = _write_table(folder / "fine.csv", fine_rows, taxonomy)
    coarse = [_write_table(folder / f"{name}.csv", rows, taxonomy) for name, rows in coarse_rows.items()]
    return LabelFiles(fine, coarse, split_files)


def _write_raster(file: Path, nodes: np.ndarray, grid: PixelGrid, taxonomy: Taxonomy) -> Path:
    legend = Legend(taxonomy)
    profile = {"height": grid.height, "width": grid.width, "crs": grid.crs, "transform": grid.transform, "count": 1}
    with rasterio.open(file, "w", dtype=legend.dtype, nodata=legend.nodata, **profile) as dataset:
        dataset.write(legend.encode_nodes(nodes[: grid.height, : grid.width]), 1)
    return file


def _paste(nodes: np.ndarray, labels: np.ndarray, window: Window) -> None:
    """Copies a chip's labelled pixels into a raster of nodes."""
    target = nodes[window.top : window.top + window.height, window.left : window.left + window.width]
    np.copyto(target, labels, where=labels >= 0)


def _write_raster_labels(folder: Path, store: ChipStore, taxonomy: Taxonomy) -> LabelFiles:
    grid = landtree.open_scene(store.manifest.images[0]).grid
    side = store.manifest.chip
    all_nodes = np.full((grid.height + side, grid.width + side), UNLABELLED)  # Chips may overhang the image.
    kept_nodes = all_nodes.copy()
    split_files = {}
    for split in SPLITS:
        chips = all_chips(store, split)
        windows = [Window(top, left, side, side) for _, top, left in chips["origin"]]
        share = _KEPT_SHARE if split == "train" else 1
        kept = np.random.default_rng(0).permutation(len(windows)) < share * len(windows)
        for labels, window, is_kept in zip(chips["label"], windows, kept, strict=True):
            _paste(all_nodes, labels, window)
            if is_kept:
                _paste(kept_nodes, labels, window)
        if split != "train":
            outlines = [grid.part(window).outline(grid.crs) for window in windows]
            file = write_polygons(folder / f"{split}.gpkg", outlines, [1] * len(outlines), grid.crs)
            split_files[split] = str(file)
    fine = _write_raster(folder / "fine.tif", kept_nodes, grid, taxonomy)
    coarse = [
        _write_raster(folder / f"{name}.tif", _coarsen(taxonomy, all_nodes, level), grid, taxonomy)
        for name, level in _COARSE_LEVELS.items()
    ]
    return LabelFiles(fine, coarse, split_files)


def _build_grid(files: LabelFiles, epochs: int) -> dict:
    fine = {"path": str(files.fine)}
    variants: dict[str, dict] = {
        "a tenth": {"data.labels": fine},
        "a tenth, as many steps": {"data.labels": fine, "train.epochs": round(epochs / _KEPT_SHARE)},
    }
    for level, file in enumerate(files.coarse, 1):
        variants[f"with level {level}"] = {"data.labels": [fine, {"path": str(file)}]}
    return {"variants": {"labels": variants}, "model.method": ["haf", "multihead"], "train.seed": [0, 1, 2]}


def _format_row(row: dict) -> str:
    scores = []
    for level in row["levels"]:
        for metric in ("oa", "miou"):
            scores.append(f"{metric} {level[metric]['mean']:.3f} ({level[metric]['sd']:.3f})")
    return f"{row['params']['labels']}, {row['params']['model.method']}: {', '.join(scores)}"


def main(job_file: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    workspace = folder / "workspace"
    job = landtree.Job.load(job_file)
    prepared = landtree.prepare(job.override({"data.stride": None}), workspace=workspace)
    write_labels = _write_scene_labels if job.task == "scene" else _write_raster_labels
    files = write_labels(folder, open_store(prepared["store"]), job.tree())
    grid_job = job.override({"data.split": files.split, "grid": _build_grid(files, job.train.epochs)})
    for row in landtree.grid(grid_job, workspace=workspace)["summary"]:
        print(_format_row(row))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve())
