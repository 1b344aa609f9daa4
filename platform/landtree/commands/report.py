"""`landtree report`."""

import re
import tempfile
from pathlib import Path
from typing import Any

from landtree.commands.common import JobSource, as_job
from landtree.commands.load import read_lineage
from landtree.commands.models import as_uri
from landtree.config.job import Job
from landtree.distributed.local import LocalExecutor
from landtree.errors import UserError
from landtree.models.metadata import METADATA_FILE, ModelMetadata
from landtree.registry.files import is_model_uri, model_folder, open_registry, registered_metadata
from landtree.reports.writing import PAGE, report_grid, report_run, report_sweep
from landtree.storage.files import write_bytes, write_json
from landtree.storage.listing import list_files
from landtree.storage.paths import Location, to_location
from landtree.storage.workspace import Workspace
from landtree.training.run_folder import REPORT_SAMPLES_FILE, RunFolder, StateFolder

_KINDS = {"grid": "grid.json", "sweep": "sweep.json", "run": "outcome.json"}


def report(
    target: JobSource | None = None, *, output: str | Path | None = None, workspace: str | Path | None = None
) -> dict[str, Any]:
    """Writes one HTML page, and for a grid its tables beside it.

    `target` is a job, for its grid, sweep or run, whichever is finished first in that order; a model or a run's id;
    or the folder of a grid, sweep or run. By default it is what finished last. `output` is a folder or an .html file.
    """
    place = Workspace.at(workspace)
    page = None if output is None else to_location(output)
    page = page if page is None or page.suffix in (".html", ".htm") else page / PAGE
    if target is None:
        return _of_folder(_newest(place), page)
    if isinstance(target, Job) or (not is_model_uri(target) and is_job_file(target)):
        return _of_folder(_folder_of_job(as_job(target), place), page)
    if re.fullmatch(r"[0-9a-f]{32}", str(target)) and not Path(target).exists():
        target = f"runs:/{target}"
    if is_model_uri(target := as_uri(target)):
        return _of_registered(str(target), place, page)
    folder = to_location(target)
    if _kind(folder):
        return _of_folder(folder, page)
    folder = model_folder(folder, str(target))
    with tempfile.TemporaryDirectory() as scratch:
        run = _with_description(Path(scratch), ModelMetadata.load(folder))
        run.write("outcome", **{key: value for key, value in read_lineage(folder).items() if key != "format"})
        return {"kind": "run", "report": str(report_run(run, page or folder / PAGE))}


def is_job_file(target: str | Path) -> bool:
    return to_location(target).suffix.casefold() in (".yaml", ".yml") or to_location(target).is_file()


def _kind(folder: Location) -> str | None:
    return next((kind for kind, file in _KINDS.items() if (folder / file).is_file()), None)


def _of_folder(folder: Location, page: Location | None) -> dict[str, Any]:
    kind = _kind(folder)
    if kind == "grid":
        return {"kind": kind} | report_grid(StateFolder(folder), page)
    written = report_sweep(StateFolder(folder), page) if kind == "sweep" else report_run(RunFolder(folder), page)
    return {"kind": kind, "report": str(written)}


def _folder_of_job(job: Job, workspace: Workspace) -> Location:
    from landtree.experiments.context import ExperimentContext
    from landtree.experiments.grids.runner import grid_folder
    from landtree.experiments.sweeps.sweep import Sweep

    bench = ExperimentContext(workspace, LocalExecutor(), dry=True)
    if job.grid and _kind(folder := grid_folder(bench, job, job.grid).path):
        return folder
    for folder in (Sweep(bench, job).folder.path, bench.folder(job).path):
        if _kind(folder):
            return folder
    raise UserError(f"{workspace.root} holds no finished grid, sweep or run of this job. Run it, or give a model.")


def _newest(workspace: Workspace) -> Location:
    if not isinstance(workspace.root, Path):
        raise UserError("Say what to report on: a job file, a model, or the folder of a grid, sweep or run.")
    files = [
        file
        for kind, name in _KINDS.items()
        for file in list_files(workspace.root / f"{kind}s")
        if isinstance(file, Path) and file.name == name and file.parent.parent.name == f"{kind}s"
    ]
    if not files:
        raise UserError(f"Nothing has finished in {workspace.root}. Train first, or give the right --workspace.")
    return max(files, key=lambda file: file.stat().st_mtime_ns).parent


def _of_registered(uri: str, workspace: Workspace, page: Location | None) -> dict[str, Any]:
    """From MLflow alone, so that it works on a machine without the run's folder."""
    registry = open_registry(str(workspace.root))
    found = registry.resolve(uri)
    page = page or workspace.root / "reports" / f"{found.run_id}.html"
    tracked = registry.run(found.run_id)
    if tracked and found.version is None and (content := registry.read(tracked.info.artifact_uri, PAGE)):
        write_bytes(page, content)
        return {
            "kind": "sweep" if registry.read(tracked.info.artifact_uri, "sweep.json") else "grid",
            "report": str(page),
        }
    with tempfile.TemporaryDirectory() as scratch:
        run = _with_description(Path(scratch), registered_metadata(registry, found))
        for name in ("outcome.json", "history.json", REPORT_SAMPLES_FILE) if tracked else ():
            if content := registry.read(tracked.info.artifact_uri, name):
                write_bytes(run.path / name, content, durable=False)
        return {"kind": "run", "report": str(report_run(run, page))}


def _with_description(scratch: Path, description: ModelMetadata) -> RunFolder:
    run = RunFolder(scratch)
    write_json(run.model / METADATA_FILE, description.model_dump(mode="json"), durable=False)
    return run
