"""`landtree.load_dataset`."""

from pathlib import Path

from landtree.chips.loading.dataset import ChipDataset
from landtree.chips.splits.assign import check_split_name
from landtree.commands.common import JobSource, as_job
from landtree.config.job import DEFAULT_NETWORK
from landtree.distributed.choice import choose_executor
from landtree.experiments.context import ExperimentContext
from landtree.storage.workspace import Workspace


def load_dataset(
    job: JobSource,
    split: str = "train",
    *,
    normalise: bool = True,
    workspace: str | Path | None = None,
    local: bool | None = None,
) -> ChipDataset:
    """Gives one split of a job's data as a torch `Dataset`. It first builds the chip store, unless that exists.

    Args:
        job: A `Job`, or the path of a job file.
        split: `train`, `val` or `test`. A split that the job leaves out has no chips.
        normalise: True for images exactly as the job's network gets them. False for physical values.
        workspace: The folder or bucket that holds the chip store. By default the same as for the commands.
        local: True builds the store in this process, and False on Ray. By default the size of the data decides.

    Returns:
        The split's chips. Each is a `ChipSample`, a dictionary of tensors.
    """
    check_split_name(split)
    job = as_job(job)
    if job.is_auto or job.ensemble:  # Their members differ, and all start from the data's own statistics.
        job = job.varied({"model": DEFAULT_NETWORK})
    # The run knows the normalisation, which may be that of a source model or of pretrained weights.
    run = ExperimentContext(Workspace.at(workspace), choose_executor(local)).run(job)
    return ChipDataset(run.store, split, run.taxonomy, run.metadata.inputs, normalise=normalise)
