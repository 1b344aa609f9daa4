"""What `auto` or an ensemble chose and why, in words."""

from collections.abc import Sequence

from landtree.evaluation.results import Candidate, Selection
from landtree.utils.formatting import METRIC_NAMES

_MINUTE = 60
_HOUR = 3600


def describe_choice(candidates: Sequence[Candidate], selection: Selection) -> str:
    voters = [candidate for candidate in candidates if candidate["weight"]]
    best = max(candidates, key=lambda candidate: candidate["score"])
    names = " and ".join(METRIC_NAMES.get(name, name) for name in selection["metrics"])
    metric = f"mean of {names}" if len(selection["metrics"]) > 1 else names
    ground = f"Over {selection['folds']} folds" if selection["folds"] > 1 else "On the validation split"

    if len(voters) > 1:
        sentences = [f"The model is the ensemble of {' and '.join(voter['name'] for voter in voters)}."]
        rival = f"the best candidate alone ({best['name']}) has {best['score']:.3f}"
    else:
        sentences = [f"The model is {voters[0]['name']} alone."]
        others = [f"{other['name']} has {other['score']:.3f}" for other in candidates if not other["weight"]]
        rival = ", and ".join(others)
    sentences.append(f"{ground}, its {metric} is {selection['score']:.3f}{f', where {rival}' if rival else ''}.")
    if correction := selection["prior_correction"]:
        sentences.append(f"Its probabilities are shifted towards the {'rare' if correction > 0 else 'common'} classes.")
    if selection["refitted"]:
        sentences.append("It was then trained on the validation labels too.")
    tile = format_duration(selection["seconds_per_tile"])
    sentences.append(f"One worker computes a full tile of 10,980 × 10,980 pixels in about {tile}.")
    return " ".join(sentences)


def format_duration(seconds: float) -> str:
    """Rounds to seconds, minutes or hours."""
    if seconds < 2 * _MINUTE:
        return f"{seconds:.0f} s"
    return f"{seconds / _MINUTE:.0f} min" if seconds < 2 * _HOUR else f"{seconds / _HOUR:.1f} h"
