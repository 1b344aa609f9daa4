"""The commands `demo` and `init`."""

from typing import Annotated

import typer

import landtree
from landtree.cli.dispatch import run
from landtree.cli.options import AsJson, Fresh, Local, WorkspaceFolder

app = typer.Typer()


@app.command()
def demo(
    workspace: WorkspaceFolder = None, fresh: Fresh = False, local: Local = False, as_json: AsJson = False
) -> None:
    """Train, register and map a small real scene."""
    from landtree.cli.views.training import print_demo

    run(lambda workspace: landtree.demo(workspace=workspace, fresh=fresh, local=local), print_demo, as_json, workspace)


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
    from landtree.cli.views.data import print_init

    run(
        lambda _: landtree.init(images, labels, output=output, layer=layer, field=field), print_init, as_json, workspace
    )
