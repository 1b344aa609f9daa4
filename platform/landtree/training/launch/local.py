"""The loop in this process, reading the store itself: for runs with one worker that need no Ray Train."""

from landtree.chips.loading.loader import DirectFeed
from landtree.models.device import take_device
from landtree.training.launch.resources import Placement
from landtree.training.spec import Assignment
from landtree.training.trainer import Loop


def lone_loop(assignment: Assignment, placement: Placement) -> Loop:
    return Loop(assignment, DirectFeed(assignment.store), take_device(placement.threads, placement.gpus > 0))
