"""What the running cluster has, or can have once its autoscaler has added nodes."""

from landtree.distributed import session
from landtree.distributed.machine import machine_cores
from landtree.errors import UserError, format_list

Resources = dict[str, float]
# For a group of nodes without an upper limit.
_MOST_OF_A_GROUP = 1000


def live_nodes() -> dict[str, Resources]:
    import ray

    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def scalable_nodes() -> list[Resources]:
    """Every node that the autoscaler may have at once. Empty without an autoscaler."""
    from ray._private.state import state

    config = state.get_cluster_config()
    return [
        dict(group.resources)
        for group in (config.node_group_configs if config else ())
        for _ in range(min(group.max_count % 2**32, _MOST_OF_A_GROUP))
    ]


def amounts(resource: str, accelerator: str | None = None) -> list[int]:
    """By node. With `accelerator`, of the nodes that have that type."""
    if resource == "CPU" and session.is_embedded():
        return [machine_cores()]  # It declares more than there are.

    def of(nodes: list[Resources]) -> list[int]:
        return [int(node.get(resource, 0)) for node in nodes if not accelerator or accelerator_key(accelerator) in node]

    live, scalable = list(live_nodes().values()), scalable_nodes()
    # An autoscaler that names no types learns a node's only when it is up.
    if accelerator and not any(name.startswith(accelerator_key("")) for node in scalable for name in node):
        scalable = [node | {accelerator_key(accelerator): 1} for node in scalable if node.get("GPU")]
    return max(of(live), of(scalable), key=sum)


def accelerator_key(accelerator: str) -> str:
    return f"accelerator_type:{accelerator}"


def cores() -> int:
    return max(1, sum(amounts("CPU")))


def gpus(accelerator: str | None = None) -> int:
    return sum(amounts("GPU", accelerator))


def usable_gpus(device: str, accelerator: str | None, needed: int) -> int:
    """0 for work on CPUs. Refuses work that would wait for ever."""
    if device == "cpu" or (device == "auto" and not accelerator and not gpus()):
        return 0
    if (found := gpus(accelerator)) >= needed:
        return found
    nodes = [*live_nodes().values(), *scalable_nodes()]
    types = sorted({name.partition(":")[2] for node in nodes for name in node if name.startswith(accelerator_key(""))})
    raise UserError(
        f"This needs {needed} GPU{'s' * (needed > 1)}{f' of the type {accelerator}' if accelerator else ''}, and the "
        f"cluster can have {found} at most.{f' Its types: {format_list(types)}.' if accelerator and types else ''} "
        f"{'Lower train.workers, add' if found else 'Add'} GPUs, or choose the device cpu."
    )
