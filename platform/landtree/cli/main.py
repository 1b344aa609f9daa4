"""The `landtree` command. Heavy libraries load inside the commands, so that help is instant."""

import gc
import io
import sys
from typing import Annotated, Any

import typer

import landtree
from landtree.cli import applying, cluster, experiments, models
from landtree.cli.options import (
    AsJson,
    Fresh,
    JobFile,
    Local,
    LocalOrRay,
    Overrides,
    WorkspaceFolder,
    before_command,
    run,
)
from landtree.utils.memory import collect_rarely

app = typer.Typer(
    help="Hierarchical land-cover models: from tiles to a registered model to maps.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
taxonomy_app = typer.Typer(help="Class trees.", no_args_is_help=True)
app.add_typer(applying.app)
app.add_typer(experiments.app)
app.add_typer(cluster.app)
app.add_typer(cluster.jobs_app, name="jobs")
app.add_typer(models.app, name="models")
app.add_typer(taxonomy_app, name="taxonomy")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"landtree {version('landtree')}")
        raise typer.Exit


@app.callback()
def _options_before_the_command(
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
    plugin: Annotated[list[str] | None, typer.Option(metavar="FILE", help="A module that registers methods.")] = None,
    version: Annotated[bool, typer.Option("--version", help="Print the version.", callback=_print_version)] = False,
) -> None:
    before_command.update(workspace=workspace, as_json=as_json, plugins=plugin or [])


@app.command()
def demo(
    workspace: WorkspaceFolder = None, fresh: Fresh = False, local: Local = False, as_json: AsJson = False
) -> None:
    """Train, register and map a small real scene."""
    run(
        lambda place: landtree.demo(workspace=place, fresh=fresh, local=local), "views.demonstrated", as_json, workspace
    )


@app.command()
def init(
    images: Annotated[str, typer.Argument(metavar="IMAGES", help="A file, product, folder, glob or URL.")],
    labels: Annotated[str | None, typer.Argument(metavar="[LABELS]", help="Left out for class folders.")] = None,
    output: Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="Where the files go.")] = ".",
    layer: Annotated[str | None, typer.Option(help="The layer of a polygon file.")] = None,
    field: Annotated[str | None, typer.Option(help="The attribute that holds a polygon's class.")] = None,
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Write a starter job and taxonomy from the data."""
    run(
        lambda _: landtree.init(images, labels, output=output, layer=layer, field=field),
        "views.started",
        as_json,
        workspace,
    )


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

    def work(place: str | None) -> dict[str, Any]:
        loaded = landtree.Job.load(job, overrides or ())
        return landtree.check(loaded, exact=exact, picture=picture, workspace=place)

    run(work, "views.checked", as_json, workspace)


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

    def work(place: str | None) -> dict[str, Any]:
        loaded = landtree.Job.load(job, overrides or ())
        return landtree.prepare(loaded, workspace=place, fresh=fresh, local=local)

    run(work, "views.prepared", as_json, workspace)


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

    def work(place: str | None) -> dict[str, Any]:
        loaded = landtree.Job.load(job, overrides or ())
        return landtree.train(loaded, workspace=place, fresh=fresh, local=local)

    run(work, "views.trained", as_json, workspace)


@taxonomy_app.command("show")
def show_taxonomy(
    taxonomy: Annotated[str, typer.Argument(metavar="NAME_OR_FILE")],
    workspace: WorkspaceFolder = None,
    as_json: AsJson = False,
) -> None:
    """Draw a class tree."""

    def work(_: str | None) -> dict[str, Any]:
        tree = landtree.Taxonomy.load(taxonomy)
        leaves = [{"path": list(tree.nodes[leaf].path), "code": tree.nodes[leaf].code} for leaf in tree.leaves]
        return {"sizes": tree.sizes, "classes": leaves, "nodes": tree.to_json()[: len(tree.nodes)]}

    run(work, "views.taxonomy", as_json, workspace)


def main() -> None:
    collect_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A class's name may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="landtree")
    finally:
        gc.freeze()  # Python would spend seconds searching the imported modules as it exits.
