"""Joins a cluster with two declared GPUs of the type A10G, and prints what Ray gives each kind of worker."""

import json
import os

import ray
from ray.core.generated.autoscaler_pb2 import ClusterConfig, NodeGroupConfig

from landtree import UserError
from landtree.config.experiments import Sharing
from landtree.config.train import Train
from landtree.distributed.ray_data import Pool, map_tasks
from landtree.models.device import take_device
from landtree.training.launch.actor_pool import Workers
from landtree.training.launch.ray_train import process_group, scaling_of
from landtree.training.launch.resources import place_many, place_team


def refusal(attempt):
    try:
        attempt()
    except UserError as error:
        return str(error)


def visible(_=None):
    return os.environ["CUDA_VISIBLE_DEVICES"]


seen = {"too many": refusal(lambda: place_team(Train(workers=3)))}
seen["other type"] = refusal(lambda: place_team(Train(accelerator="H100")))

placement = place_many(Train(accelerator="A10G"), 9, Sharing(gpus=0.5))
with Workers(placement) as workers:
    seen["halves"] = ray.get([actor.run.remote(None, visible) for actor in workers._all])
    seen["without cuda"] = refusal(lambda: workers.call(take_device, 1, True))

seen["prediction"] = list(map_tasks(visible, range(4), Pool.for_tasks(4, accelerator="A10G")))

settings = Train(workers=2, accelerator="A10G")
placement = place_team(settings)
seen["backend"], scaling = process_group(placement, "").backend, scaling_of(settings, placement)
group = ray.util.placement_group([scaling.resources_per_worker] * 2, scaling.placement_strategy)
ask = ray.remote(num_cpus=0, num_gpus=1)(lambda: list(map(str, ray.get_gpu_ids())))
strategies = [ray.util.scheduling_strategies.PlacementGroupSchedulingStrategy(group, index) for index in range(2)]
seen["team"] = ray.get([ask.options(scheduling_strategy=own).remote() for own in strategies], timeout=120)

# As an autoscaler reports its groups.
client = ray._private.worker.global_worker.gcs_client
groups = [NodeGroupConfig(name="gpu", max_count=4, resources={"CPU": 8, "GPU": 2})]
client.report_cluster_config(ClusterConfig(node_group_configs=groups).SerializeToString())
seen["autoscaled"] = place_many(Train(), 100, Sharing()).at_once
client.report_cluster_config(ClusterConfig().SerializeToString())
print(json.dumps(seen))
