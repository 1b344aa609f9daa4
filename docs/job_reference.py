"""Writes job-file.md from the schema: python -m docs.job_reference"""

import json
from collections import defaultdict
from pathlib import Path

from pydantic import BaseModel

from landtree import Job
from landtree.config.data import CloudConfig, DataConfig, LabelConfig, ObjectConfig, SplitConfig, StacSearch
from landtree.config.experiments import GridConfig, TuneConfig
from landtree.config.train import AugmentConfig, TrainConfig
from landtree.models.backbones.timm import TimmOptions
from landtree.models.config import BackboneConfig, ModelConfig
from landtree.models.decoders.smp import DecoderOptions
from landtree.plugins.registry import BACKBONES, METHODS, Registry

PAGE = Path(__file__).with_name("job-file.md")
INTRODUCTION = """\
# The job file

<!-- Written by `python -m docs.job_reference` from the schema. -->

A job is one YAML file. An unknown key is an error that suggests the nearest.

```yaml
name: lanjaron
task: segmentation
taxonomy: corine
data:
  images: landsat8_30m.tif
  labels: {path: clc.gpkg, layer: clc, field: CODE_18}
model: {backbone: resnet18, decoder: unet, method: bhccm}
train: {epochs: 20, workers: 2}
```

- Relative paths start at the job file, also in overrides.
- After the job file, `key=value` changes any setting: `landtree train job.yaml train.lr=3e-4 model.method=flat`.
- `backbone`, `decoder` and `method` are each a name, or a mapping of `name` and options. Overriding one with another
  name drops its options. `labels` and `clouds` may be only a path.
"""


def table(title: str, settings: type[BaseModel]) -> str:
    rows = []
    for name, field in settings.model_fields.items():
        default = getattr(field.default, "name", field.default)
        if isinstance(default, list):
            default = [getattr(item, "name", item) for item in default]
        if field.description:
            shown = "" if default is None or isinstance(default, BaseModel) else default
            shown = "required" if field.is_required() else shown != "" and f"`{json.dumps(shown).strip(chr(34))}`"
            choices = [f"`{choice}`" for choice in getattr(field.annotation, "__args__", ()) if isinstance(choice, str)]
            meaning = field.description + (f" One of {', '.join(choices)}." if choices else "")
            rows.append(f"| `{name}` | {shown or ''} | {meaning} |\n")
    return f"\n## {title}\n\n| Key | Default | Meaning |\n|---|---|---|\n{''.join(rows)}" if rows else ""


def options_of(catalogue: Registry) -> dict[str, type[BaseModel]]:
    names = defaultdict(list)
    for name, kind in sorted(catalogue.entries().items()):
        if kind.__module__.startswith("landtree."):
            names[kind.Options].append(f"`{name}`")
    return {f"Options of the {catalogue.kind} {', '.join(own)}": options for options, own in names.items()}


def page() -> str:
    sections = {
        "Top level": Job,
        "`data`": DataConfig,
        "A STAC search in `data.images`": StacSearch,
        "`data.labels`": LabelConfig,
        "`data.clouds`": CloudConfig,
        "`data.split`": SplitConfig,
        "`data.objects`": ObjectConfig,
        "`model`": ModelConfig,
        "`model.backbone`": BackboneConfig,
        "Options of timm backbones": TimmOptions,
        **options_of(BACKBONES),
        "Options of `model.decoder`": DecoderOptions,
        **options_of(METHODS),
        "`train`": TrainConfig,
        "`train.augment`": AugmentConfig,
        "`tune`": TuneConfig,
        "`grid`": GridConfig,
    }
    return INTRODUCTION + "".join(table(title, settings) for title, settings in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
