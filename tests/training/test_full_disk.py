import pytest

import landtree
from landtree.distributed.local import LocalExecutor
from landtree.errors import ExecutionError
from landtree.experiments.context import ExperimentContext
from landtree.storage.workspace import Workspace
from landtree.training.checkpoints import load_checkpoint
from tests.disks import small_disk
from tests.generated import assert_tracked_once, client_of, load_job


@pytest.mark.ray
@pytest.mark.long
def test_a_full_disk_is_named_and_the_run_goes_on_from_its_last_checkpoint(site):
    job = load_job(site, "model.method={name: sahc, neck: 4096}")
    workspace = site / "workspace"
    checkpoints = ExperimentContext(Workspace.at(workspace), LocalExecutor()).folder(job).checkpoints
    with small_disk(checkpoints, "2m") as grow:
        with pytest.raises(ExecutionError, match=r"The disk is full at .*checkpoints. Free some space"):
            landtree.train(job, workspace=workspace)
        assert len(load_checkpoint(checkpoints)["history"]) == len(list(checkpoints.iterdir())) == 1
        grow("20m")
        assert landtree.train(job, workspace=workspace, local=True)["resumed_from_epoch"] == 1
    assert_tracked_once(client_of(workspace), "generated", epochs=4)
