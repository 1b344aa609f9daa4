"""The commands `submit` and `jobs`."""

import os
from typing import Annotated, Any

import typer

import landtree
from landtree.cli.options import AsJson, WorkspaceFolder, before_command, named_paths, run

app = typer.Typer()
jobs_app = typer.Typer(help="The jobs that were submitted to a cluster.", no_args_is_help=True)

Address = Annotated[
    str | None,
    typer.Option(metavar="URL", help="The head's dashboard. Default: RAY_API_SERVER_ADDRESS, or port 8265 here."),
]
JobId = Annotated[str, typer.Argument(metavar="ID", help="As `submit` or `jobs list` gave it.")]


@app.command()
def submit(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="-- COMMAND...", help="prepare, train, tune, grid or predict.")],
    address: Address = None,
    detach: Annotated[bool, typer.Option("--detach", help="Return once the cluster has passed its checks.")] = False,
    plugin: Annotated[list[str] | None, typer.Option(metavar="FILE", help="A plug-in to send along.")] = None,
    env: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=VALUE]", help="A variable for the job. Default value: yours.")
    ] = None,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Run a command on a cluster, and end with its exit status."""
    group: Any = context.find_root().command
    (name, *arguments), given, result = words, dict[str, Any](), dict[str, Any]()
    if name in group.commands:
        given = dict(group.commands[name].make_context(name, arguments, parent=context.find_root()).params)
    workspace, as_json = given.pop("workspace", None) or workspace, given.pop("as_json", False) or as_json

    def work(place: str | None) -> dict[str, Any]:
        from landtree.plugins.loader import load_plugin

        for own in plugin or ():
            load_plugin(own)
        if "job" in given:
            given["job"] = landtree.Job.load(given["job"], given.pop("overrides") or ())
        if given.get("band_names"):
            given["band_names"] = [band.strip() for band in given["band_names"].split(",")]
        if "layers" in given:
            given["layers"] = named_paths(given["layers"])
        plugins = [*before_command["plugins"], *(plugin or ())]
        sending: dict[str, Any] = {"address": address, "detach": detach, "env": dict(map(_variable, env or ()))}
        result.update(landtree.submit(name, plugins=plugins, workspace=place, **sending, **given))
        return result

    run(work, "job_views.submitted", as_json, workspace)
    raise typer.Exit(result["exit_code"] or 0)


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not name or (not equals and name not in os.environ):
        raise landtree.UserError(f"--env {name}: no such variable is set here. Write NAME=VALUE.")
    return name, value if equals else os.environ[name]


@jobs_app.command("list")
def list_jobs(address: Address = None, workspace: WorkspaceFolder = None, as_json: AsJson = False) -> None:
    """The jobs, newest first."""
    run(lambda _: landtree.list_jobs(address=address), "job_views.listed", as_json, workspace)


@jobs_app.command()
def status(job_id: JobId, address: Address = None, workspace: WorkspaceFolder = None, as_json: AsJson = False) -> None:
    """How far a job is, or what it waits for."""
    run(lambda _: landtree.job_status(job_id, address=address), "job_views.status", as_json, workspace)


@jobs_app.command()
def logs(
    job_id: JobId,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until the job ends.")] = False,
    address: Address = None,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """What a job has printed."""
    view = "job_views.status" if follow else "job_views.logs"
    run(lambda _: landtree.job_logs(job_id, address=address, follow=follow), view, as_json, workspace)


@jobs_app.command()
def stop(job_id: JobId, address: Address = None, workspace: WorkspaceFolder = None, as_json: AsJson = False) -> None:
    """End a job. Submitting it again resumes it."""
    run(lambda _: landtree.stop_job(job_id, address=address), "job_views.status", as_json, workspace)
