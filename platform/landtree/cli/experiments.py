"""The commands `tune`, `grid`, `report` and `ui`."""

from typing import Annotated, Any

import typer

import landtree
from landtree.cli.options import AsJson, Fresh, JobFile, Overrides, WorkspaceFolder, run

app = typer.Typer()


@app.command()
def tune(
    job: JobFile,
    overrides: Overrides = None,
    workspace: WorkspaceFolder = None,
    fresh: Fresh = False,
    as_json: AsJson = False,
) -> None:
    """Search settings, then test and register the best."""

    def work(place: str | None) -> dict[str, Any]:
        return landtree.tune(landtree.Job.load(job, overrides or ()), workspace=place, fresh=fresh)

    run(work, "experiment_views.tuned", as_json, workspace)


@app.command()
def grid(
    job: JobFile,
    overrides: Overrides = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan, and run nothing.")] = False,
    workspace: WorkspaceFolder = None,
    fresh: Fresh = False,
    as_json: AsJson = False,
) -> None:
    """Train every combination of settings, and compare them."""
    result: dict[str, Any] = {}

    def work(place: str | None) -> dict[str, Any]:
        loaded = landtree.Job.load(job, overrides or ())
        result.update(landtree.grid(loaded, workspace=place, fresh=fresh, dry_run=dry_run))
        return result

    run(work, "experiment_views.planned" if dry_run else "experiment_views.gridded", as_json, workspace)
    if result["failed"]:
        raise typer.Exit(1)


@app.command()
def report(
    target: Annotated[
        str | None,
        typer.Argument(metavar="[WHAT]", help="A job file, a model or a run's id. Default: what finished last."),
    ] = None,
    overrides: Overrides = None,
    output: Annotated[str | None, typer.Option("--output", "-o", help="A folder, or an .html file.")] = None,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write the HTML page of a run, a sweep or a grid."""

    def work(place: str | None) -> dict[str, Any]:
        chosen = landtree.Job.load(target, overrides) if target and overrides else target
        return landtree.report(chosen, output=output, workspace=place)

    run(work, "experiment_views.reported", as_json, workspace)


@app.command()
def ui(
    port: Annotated[int | None, typer.Option(help="Default: 5000, or any that is free.")] = None,
    browser: Annotated[bool, typer.Option(help="Open the pages in a browser.")] = True,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Serve MLflow's pages on loopback."""
    run(
        lambda place: landtree.ui(workspace=place, port=port, browser=browser), "model_views.served", as_json, workspace
    )
