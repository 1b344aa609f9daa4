"""Saying what a command waits for, when a cluster has no room for it."""

import threading
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from landtree.utils import progress

_SECONDS_OF_SILENCE = 8


def watch() -> None:
    """Until Ray is shut down."""
    import ray

    def look() -> None:
        while ray.is_initialized():
            if progress.silence() > _SECONDS_OF_SILENCE:
                with suppress(Exception):  # This is only ever a courtesy.
                    if detail := unmet_demand():
                        progress.show("Waiting for resources", detail=detail)
            time.sleep(2)

    threading.Thread(target=look, daemon=True).start()


def unmet_demand() -> str | None:
    """Of the whole cluster, since Ray does not say whose a demand is."""
    import ray
    from ray.autoscaler.v2.sdk import get_cluster_status

    status = get_cluster_status(ray.get_runtime_context().gcs_address, timeout=5)
    demands, whole = status.resource_demands, {own.resource_name: own.total for own in status.cluster_resource_usage}
    pending: list[Any] = [*demands.placement_group_demand, *demands.ray_task_actor_demand]
    # An elastic run asks for nodes without queueing.
    pending = (
        pending
        or [
            demand
            for demand in demands.cluster_constraint_demand
            for name in ("CPU", "GPU")
            if sum(own.count * own.bundle.get(name, 0) for own in demand.bundles_by_count) > whole.get(name, 0)
        ][:1]
    )
    needs = Counter[str]()
    for own in (own for demand in pending for own in demand.bundles_by_count):
        needs[_text(own.bundle)] += own.count
    wanted = ", ".join(f"{count} × ({text})" for text, count in needs.items() if text)
    if not wanted:
        return None
    free = _text({own.resource_name: round(own.total - own.used, 2) for own in status.cluster_resource_usage}, False)
    starting = len(status.pending_nodes) + sum(launch.count for launch in status.pending_launches)
    return f"needs {wanted}; free: {free or 'nothing'}" + (f"; {starting} nodes are starting" if starting else "")


def _text(resources: Mapping[str, float], with_types: bool = True) -> str:
    amounts = [f"{resources[name]:g} {name}" for name in ("CPU", "GPU") if resources.get(name)]
    types = [name.partition(":")[2] for name in resources if with_types and name.startswith("accelerator_type:")]
    return ", ".join([*amounts, *types])
