"""Joins a cluster with two declared GPUs of the type A10G, and prints what Ray gives each kind of worker."""

import json
import os

import ray
from ray.core.generated.autoscaler_pb2 import ClusterConfig, NodeGroupConfig

from landtree import UserError
from landtree.config.experiments import ConcurrencyConfig
from landtree.config.train import TrainConfig
from landtree.distributed.ray_data import RayExecutor
from landtree.models.device import setup_device
from landtree.training.launch.actor_pool import ActorPool
from landtree.training.launch.ray_train import scaling_config, torch_config
from landtree.training.launch.resources import resources_for_ray_train, resources_for_runs


def refusal(attempt):
    try:
        attempt()
    except UserError as error:
        return str(error)


def visible(_=None):
    return os.environ["CUDA_VISIBLE_DEVICES"]


seen = {"too many": refusal(lambda: resources_for_ray_train(TrainConfig(workers=3)))}
seen["other type"] = refusal(lambda: resources_for_ray_train(TrainConfig(accelerator="H100")))

placement = resources_for_runs(TrainConfig(accelerator="A10G"), 9, ConcurrencyConfig(gpus=0.5))
with ActorPool(placement) as workers:
    seen["halves"] = ray.get([actor.run.remote(None, visible) for actor in workers._actors])
    seen["without cuda"] = refusal(lambda: workers.call(setup_device, 1, True))

executor = RayExecutor(accelerator="A10G")
seen["prediction"] = list(executor.map(visible, range(4), executor.pool(4)))

settings = TrainConfig(workers=2, accelerator="A10G")
placement = resources_for_ray_train(settings)
seen["backend"], scaling = torch_config(placement, "").backend, scaling_config(settings, placement)
group = ray.util.placement_group([scaling.resources_per_worker] * 2, scaling.placement_strategy)
ask = ray.remote(num_cpus=0, num_gpus=1)(lambda: list(map(str, ray.get_gpu_ids())))
strategies = [ray.util.scheduling_strategies.PlacementGroupSchedulingStrategy(group, index) for index in range(2)]
seen["team"] = ray.get([ask.options(scheduling_strategy=own).remote() for own in strategies], timeout=120)

# As an autoscaler reports its groups.
client = ray._private.worker.global_worker.gcs_client
groups = [NodeGroupConfig(name="gpu", max_count=4, resources={"CPU": 8, "GPU": 2})]
client.report_cluster_config(ClusterConfig(node_group_configs=groups).SerializeToString())
seen["autoscaled"] = resources_for_runs(TrainConfig(), 100, ConcurrencyConfig()).at_once
client.report_cluster_config(ClusterConfig().SerializeToString())
print(json.dumps(seen))
