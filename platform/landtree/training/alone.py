"""The loop in this process, reading the store itself: for runs with one worker that need no Ray Train."""

from landtree.chips.feed import DirectFeed
from landtree.models.hardware import take_device
from landtree.training.assignment import Assignment
from landtree.training.loop import Loop
from landtree.training.placement import Placement


def lone_loop(assignment: Assignment, placement: Placement) -> Loop:
    return Loop(assignment, DirectFeed(assignment.store), take_device(placement.threads, placement.gpus > 0))
