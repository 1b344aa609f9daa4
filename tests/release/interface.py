"""The interface as flat tables of names and values, so that a recorded one can be looked for in a later one.

Names of classes outside `__all__`, annotations and help texts are left out: they may change.
"""

import inspect
import typing

import torch
import typer.main
from pydantic import BaseModel
from pydantic_core import to_jsonable_python

import landtree
import landtree.models
from landtree.models import Backbone, LabelSets, Method, MethodOptions, Model, Outputs, Targets
from landtree.models.methods.base import Stage
from tests.release import cases, internals

# What `open_scene` returns has these only for some formats, so no program can count on them.
FORMAT_SPECIFIC = {f"scene.{name}" for name in ("file", "indexes", "masked", "palette", "rpc", "tags", "zero_is_empty")}


def interface(data):
    return {
        "names": public_names(),
        "members": members(data),
        "cli": command_line(typer.main.get_command(internals.CLI), "landtree"),
        "job": job_keys(data),
    }


def arguments(function, name):
    """Listing the required ones makes a new argument fail unless it has a default."""
    table, required = {}, []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        facts = parameter.kind.description
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            facts += f" {position}"
        if parameter.default is not parameter.empty:
            facts += f" = {parameter.default!r}"
        elif parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            required.append(parameter.name)
        table[f"{name}({parameter.name})"] = facts
    return table | {f"{name} requires": required}


def public_names():
    table = {}
    for package in (landtree, landtree.models):
        for name in package.__all__:
            value = getattr(package, name)
            path = f"{package.__name__}.{name}"
            table[path] = "class" if inspect.isclass(value) else "function"
            # Exceptions and TypedDicts have no signature, and a schema's arguments are the job's keys.
            if not (inspect.isclass(value) and issubclass(value, Exception | BaseModel | dict)):
                table |= arguments(value, path)
    for base in (Method, Backbone):
        for name in dir(base):
            if name in ("tasks", "temporal", "pixels_at_once") or name.startswith("usual_"):
                table[f"{base.__name__}.{name}"] = to_jsonable_python(getattr(base, name))
    return table | arguments(Stage, "Stage")


def members(data):
    """Of instances, since many attributes exist only on those. Lower-case names are objects that the API hands out."""
    job = cases.job_of(data, ("site", {}))
    taxonomy = job.tree()
    model = Model.load(data / "sources" / "mscan")
    trunk = model.network.trunk
    transferred = Model.load(data / "sources" / "transferred")
    scene = landtree.open_scene(data / "site" / "image.tif")
    targets = Targets(taxonomy, torch.zeros(2))
    objects = {
        "Job": job,
        "Taxonomy": taxonomy,
        "Model": model,
        "Method": Method(4, taxonomy),
        "MethodOptions": MethodOptions(),
        "Backbone": Backbone(4),
        "Outputs": Outputs([]),
        "Targets": targets,
        "LabelSets": LabelSets(taxonomy, torch.ones(2, len(taxonomy.nodes))),
        "Stage": Stage([], []),
        "model.asked": model.asked,  # Its fields are the keywords of `Model.asking`.
        "node": taxonomy.nodes[0],
        "scene": scene,
        "scene.grid": scene.grid,
        "picks": targets.picks(2),
        "trunk": trunk,
        "layout": trunk.layout,
        "joint": trunk.backbone.joints()[0],
        "source": transferred.description.source,
        "description": model.description,
        "description.inputs": model.description.inputs,
        "prediction": model.decide([torch.zeros(1, size) for size in taxonomy.sizes]),
    }
    table = {}
    for label, instance in objects.items():
        for name in _own_members(instance):
            if f"{label}.{name}" in FORMAT_SPECIFIC:
                continue
            value = getattr(instance, name)
            if inspect.isroutine(value):
                table |= arguments(value, f"{label}.{name}")
            else:
                table[f"{label}.{name}"] = "attribute"
    return table


def _own_members(instance):
    """The public ones, without those of torch and pydantic."""
    names = {name for name in dir(instance) if not name.startswith("_")}
    if isinstance(instance, torch.nn.Module):
        names -= set(dir(torch.nn.Module())) - {"forward"}
    if isinstance(instance, BaseModel):
        names -= set(dir(BaseModel))
    return sorted(names)


def command_line(command, path):
    table = {f"{path} requires": [parameter.opts[0] for parameter in command.params if _is_required_flag(parameter)]}
    positional = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    table[f"{path} required arguments"] = sum(parameter.required for parameter in positional)
    for parameter in command.params:
        facts = {"default": to_jsonable_python(parameter.default, fallback=str)}
        facts["repeats"] = parameter.multiple or parameter.nargs != 1
        facts["switch"] = getattr(parameter, "is_flag", False)
        if parameter in positional:
            table[f"{path} argument {positional.index(parameter)}"] = facts
            continue
        for flag in (*parameter.opts, *parameter.secondary_opts):
            table[f"{path} {flag}"] = facts
    for name, subcommand in getattr(command, "commands", {}).items():
        table |= command_line(subcommand, f"{path} {name}")
    return table


def _is_required_flag(parameter):
    return parameter.param_type_name == "option" and parameter.required


def job_keys(data):
    table = schema_keys(landtree.Job, "")
    names = {
        "method": cases.METHODS,
        "backbone": [*cases.BACKBONES, "resnet18", "mobilenetv2_250"],
        "decoder": cases.DECODERS,
    }
    for kind in names:
        for name in names[kind]:
            model = cases.job_of(data, ("site", {"model": {kind: name}})).model
            label = f"model.{kind}={name}"
            table |= schema_keys(internals.options_class(getattr(model, kind)), f"{label}: ")
            # A method or a backbone brings defaults for the other parts.
            table[f"{label} implies"] = [model.backbone.name, model.decoder.name, model.decode]
    return table


def schema_keys(schema, prefix):
    """Each key with its default, and each value that a key may choose from."""
    table = {}
    for attribute, field in schema.model_fields.items():
        key = prefix + (field.alias or attribute)
        if field.is_required():
            table[key] = "required"
        else:
            default = field.get_default(call_default_factory=True)
            table[key] = "section" if isinstance(default, BaseModel) else to_jsonable_python(default)
        for part in _parts_of(field.annotation):
            if typing.get_origin(part) is typing.Literal:
                table |= {f"{key}={choice}": "allowed" for choice in typing.get_args(part)}
            elif inspect.isclass(part) and issubclass(part, BaseModel) and part is not schema:
                table |= schema_keys(part, f"{key}.")
    return table


def _parts_of(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts_of(argument)


def json_keys(value, prefix=""):
    """The dotted path of every key at any depth. A list's entries share the path `name[]`."""
    if isinstance(value, dict):
        paths = {f"{prefix}.{key}".removeprefix(".") for key in value}
        return paths.union(*(json_keys(inner, f"{prefix}.{key}".removeprefix(".")) for key, inner in value.items()))
    if isinstance(value, list | tuple):
        return set().union(*(json_keys(inner, f"{prefix}[]") for inner in value))
    return set()
