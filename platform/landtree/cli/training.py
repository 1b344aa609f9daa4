"""The commands `check`, `prepare` and `train`."""

from typing import Annotated

import typer

import landtree
from landtree.cli.dispatch import load_job, run
from landtree.cli.options import AsJson, Fresh, JobFile, Local, LocalOrRay, Overrides, WorkspaceFolder

app = typer.Typer()


@app.command()
def check(
    job: JobFile,
    overrides: Overrides = None,
    exact: Annotated[bool, typer.Option("--exact", help="Read large images too, not only their labels.")] = False,
    picture: Annotated[str | None, typer.Option(metavar="PNG", help="Draw sample chips with their labels.")] = None,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Validate a job and its data, without Ray."""
    from landtree.cli.views.data import print_check

    run(
        lambda workspace: landtree.check(load_job(job, overrides), exact=exact, picture=picture, workspace=workspace),
        print_check,
        as_json,
        workspace,
    )


@app.command()
def prepare(
    job: JobFile,
    overrides: Overrides = None,
    workspace: WorkspaceFolder = None,
    fresh: Fresh = False,
    local: LocalOrRay = None,
    as_json: AsJson = False,
) -> None:
    """Build the job's chip store."""
    from landtree.cli.views.data import print_prepare

    run(
        lambda workspace: landtree.prepare(load_job(job, overrides), workspace=workspace, fresh=fresh, local=local),
        print_prepare,
        as_json,
        workspace,
    )


@app.command()
def train(
    job: JobFile,
    overrides: Overrides = None,
    workspace: WorkspaceFolder = None,
    fresh: Fresh = False,
    local: Local = False,
    as_json: AsJson = False,
) -> None:
    """Prepare, train, test and register. Run it again to resume."""
    from landtree.cli.views.training import print_train

    run(
        lambda workspace: landtree.train(load_job(job, overrides), workspace=workspace, fresh=fresh, local=local),
        print_train,
        as_json,
        workspace,
    )
