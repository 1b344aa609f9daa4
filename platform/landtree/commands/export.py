"""`landtree models export`."""

from pathlib import Path
from typing import Any

from landtree.commands.load import LINEAGE_FILE
from landtree.commands.models import as_uri, show_model
from landtree.errors import UserError
from landtree.models.metadata import METADATA_FILE, WEIGHTS_FILE
from landtree.registry.cards import FORMAT
from landtree.registry.files import model_files
from landtree.storage.files import atomic_write, write_bytes, write_json
from landtree.storage.listing import list_files
from landtree.storage.paths import Location, to_location
from landtree.utils import progress


def export_model(
    model: str | Path,
    output: str | Path,
    *,
    format: str | None = None,
    force: bool = False,
    workspace: str | Path | None = None,
) -> dict[str, Any]:
    """Writes the portable `folder`, or an `onnx` file that was checked against torch.

    The format is by default told by `output`. Only with `force` does it replace another model there.
    """
    target = to_location(output)
    format = format or ("onnx" if target.suffix == ".onnx" else "folder")
    if format not in ("folder", "onnx"):
        raise UserError(f"The format is folder or onnx, not '{format}'.")
    model = as_uri(model)
    lineage = show_model(model, workspace=workspace)
    # An alias may move between the two lookups.
    with model_files(lineage["model_uri"] if str(model).startswith("models:") else model, workspace) as folder:
        if format == "onnx":
            target = target if target.suffix == ".onnx" else target / "model.onnx"
            checked = _write_onnx(folder, target, force)
        else:
            checked = _write_folder(folder, target, lineage, force)
    return {"model_uri": lineage["model_uri"], "format": format, "path": str(target), **checked}


def _write_folder(source: Location, target: Location, lineage: dict[str, Any], force: bool) -> dict[str, Any]:
    if target.is_file():
        raise UserError(f"{target} is a file. Give a folder.")
    contents = {name: (source / name).read_bytes() for name in (WEIGHTS_FILE, METADATA_FILE)}
    present = {file.name for file in list_files(target) if file.parent == target} & contents.keys()
    if not force and any((target / name).read_bytes() != contents[name] for name in present):
        raise UserError(f"{target} holds another model. Give another folder, or add --force to replace it.")
    if present:  # The description comes last, so that a folder with one is whole.
        (target / METADATA_FILE).unlink(missing_ok=True)
    write_json(target / LINEAGE_FILE, {"format": FORMAT, **lineage})
    for name, content in contents.items():
        write_bytes(target / name, content)
    return {}


def _write_onnx(source: Location, target: Location, force: bool) -> dict[str, Any]:
    if target.is_file() and not force:
        raise UserError(f"{target} exists. Give another name, or add --force to replace it.")
    progress.show("Exporting to ONNX")
    from landtree.models.model import Model
    from landtree.models.onnx_export import export_onnx

    with atomic_write(target) as partial:
        return export_onnx(Model.load(source), partial)
