"""`landtree check`."""

from typing import Any

from landtree.chips.inventory import take_inventory
from landtree.chips.splits import SPLITS
from landtree.chips.survey import survey
from landtree.commands.common import JobSource, as_job
from landtree.runtime import progress
from landtree.taxonomy import Taxonomy
from landtree.training.setup import try_out


def check(job: JobSource) -> dict[str, Any]:
    """Validates a job, its data and its network without Ray, and counts the labels of each class."""
    job = as_job(job)
    taxonomy = Taxonomy.load(job.taxonomy)
    plan = survey(job, taxonomy, take_inventory(job.data), without_ray=True)
    progress.warn(*plan.warnings)
    try_out(job, taxonomy, plan.images.bands, plan.chip)

    def counted(node: int) -> dict[str, Any]:
        counts = plan.counts[:, node].tolist()
        splits = dict(zip(SPLITS, counts, strict=True))
        return {"path": list(taxonomy.nodes[node].path), "count": sum(counts), "splits": splits}

    coarse = [node for node in plan.counts.sum(0).nonzero()[0].tolist() if node not in taxonomy.leaves]
    return {
        "images": len(plan.images.scenes),
        "bands": plan.images.bands,
        "chip": plan.chip,
        "block": plan.block,
        "classes": [counted(leaf) for leaf in taxonomy.leaves],
        "coarse_classes": [counted(node) for node in coarse],
        "warnings": plan.warnings,
    }
