"""A job's untrained model, and trying it out before any worker starts."""

import safetensors.torch
import torch

from landtree.chips.store import Store
from landtree.config.job import Job, without_secrets
from landtree.models.catalogue import METHODS
from landtree.models.description import Description
from landtree.models.network import Network, blamed_on
from landtree.models.pretrained import load_pretrained
from landtree.models.saved import Model
from landtree.models.targets import Targets
from landtree.runtime import progress
from landtree.taxonomy import Taxonomy
from landtree.training.optimising import class_weights


def describe(job: Job, taxonomy: Taxonomy, store: Store) -> Description:
    return Description(
        task=job.task,
        classes=taxonomy.to_json(),
        architecture=without_secrets(job.model.complete()),
        chip=store.manifest.chip,
        inputs=store.manifest.inputs,
        job=job.record() | {"tune": None, "grid": None},
        data_fingerprint=store.manifest.fingerprint,
    )


def check_options(job: Job, taxonomy: Taxonomy) -> None:
    """Refuses the settings that do not suit the tree. Unlike `try_out`, it is cheap enough for every cell."""
    class_weights(job.train, taxonomy, [0] * len(taxonomy.nodes))
    with torch.random.fork_rng(devices=[]):
        METHODS[job.model.method.name](1, taxonomy, job.model.method.options())


def try_out(job: Job, taxonomy: Taxonomy, bands: list[str], chip: int) -> bytes | None:
    """Runs the network once, so that an impossible job fails now. Returns its pretrained backbone, if any."""
    progress.show("Trying the network")
    check_options(job, taxonomy)
    dense, batch = job.task == "segmentation", min(2, job.train.normalised_together)
    pretrained = None
    with blamed_on(job.model, chip, batch), torch.random.fork_rng(devices=[]), torch.no_grad():
        network = Network(job.model, taxonomy, len(bands), chip, dense)
        if job.model.backbone.pretrained:
            progress.warn(*load_pretrained(network, bands))
            weights = network.backbone.state_dict()
            pretrained = safetensors.torch.save({name: value.contiguous().clone() for name, value in weights.items()})
        labels = torch.zeros((batch, chip, chip) if dense else (batch,))
        network(torch.randn(batch, len(bands), chip, chip), Targets(taxonomy, labels))
    return pretrained


def untrained_model(description: Description, seed: int, backbone: bytes | None) -> Model:
    torch.manual_seed(seed)
    model = Model(description)
    if backbone is not None:
        model.network.backbone.load_state_dict(safetensors.torch.load(backbone))
    return model
