"""Labels come in runs of equal pixels, and working on those is many times faster than on every pixel."""

import numpy as np


def run_length_encode(*planes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Finds the runs, in row order, in which no plane changes. Returns each plane's value per run, and the lengths."""
    flat = [plane.ravel() for plane in planes]
    changes = np.zeros(flat[0].size, dtype=bool)
    changes[:1] = True
    for values in flat:
        changes[1:] |= values[1:] != values[:-1]
    starts = np.flatnonzero(changes)
    return [values[starts] for values in flat], np.diff(starts, append=changes.size)
