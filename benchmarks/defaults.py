"""The evidence for the default method: python -m benchmarks.defaults WORKSPACE

It runs the grids `jobs/evidence/methods-*.yaml`, and scores each of their models with every decoding, with and without
flips. The candidates are ranked on validation data alone, by their mean gain in finest-level mIoU over `flat`.
"""

import sys
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import landtree
from landtree.chips.loading.collate import to_tensors
from landtree.chips.loading.loader import LocalChipLoader
from landtree.chips.loading.sampler import evaluation_batches
from landtree.chips.store.store import ChipStore
from landtree.evaluation.intervals import mean_interval
from landtree.evaluation.metrics import ConfusionCounts
from landtree.models.model import Model
from landtree.models.postprocess.tree_decoding import decode
from landtree.storage.files import read_json, write_json
from landtree.storage.paths import to_location

_SETS = ("lanjaron", "eurosat", "indian-pines")
_DECODINGS = ("path", "top-down", "bottom-up")


class Candidate(NamedTuple):
    method: str
    decoding: str
    flips: bool

    @property
    def baseline(self) -> "Candidate":
        """`flat` with the same recipe."""
        return Candidate("flat, averaged" if "averaged" in self.method else "flat", "bottom-up", self.flips)


Scores = dict[Candidate, dict[str, list[dict]]]
"""By data set, a record for each seed."""


def _score(model: Model, store: ChipStore) -> list[dict]:
    records = {key: {"decoding": key[0], "flips": key[1]} for key in product(_DECODINGS, (False, True))}
    for split, flips in product(("val", "test"), (False, True)):
        tallies = {how: ConfusionCounts(model.taxonomy) for how in _DECODINGS}
        for batch in LocalChipLoader(store).batches(split, evaluation_batches(store.rows(split), store.manifest.chip)):
            scores = model.asking(flips=flips).score(to_tensors(batch, model)[0])
            for how, tally in tallies.items():
                tally.add(batch["label"], decode(model.taxonomy, scores, how).numpy())
        for how, tally in tallies.items():
            metrics = tally.metrics()
            records[how, flips][split] = 100 * metrics["levels"][-1]["miou"]
            records[how, flips][f"{split} severity"] = metrics["mistake_severity"]
    return list(records.values())


def gather(workspace: Path) -> Scores:
    scores: Scores = defaultdict(lambda: defaultdict(list))
    for name in _SETS:
        job = Path(__file__).parents[1] / "jobs" / "evidence" / f"methods-{name}.yaml"
        store = ChipStore.open(to_location(landtree.prepare(job, workspace=workspace)["store"]))
        for cell in sorted(
            landtree.grid(job, workspace=workspace)["cells"], key=lambda own: own["params"]["train.seed"]
        ):
            if not (file := workspace / "decodings" / f"{cell['run_id']}.json").exists():
                write_json(file, _score(landtree.load_model(cell["model_uri"], workspace=workspace), store))
            for record in read_json(file):
                scores[Candidate(cell["params"]["method"], record["decoding"], record["flips"])][name].append(record)
    return scores


def gains(scores: Scores, candidate: Candidate, name: str, key: str, over: Candidate | None = None) -> list[float]:
    pairs = zip(scores[candidate][name], scores[over or candidate.baseline][name], strict=True)
    return [own[key] - base[key] for own, base in pairs]


def validation_gain(scores: Scores, candidate: Candidate) -> float:
    """Over plain `flat`, on the data sets that the candidate serves."""
    plain = Candidate("flat", "bottom-up", False)
    return fmean(fmean(gains(scores, candidate, name, "val", plain)) for name in _SETS if scores[candidate][name])


def _cell(scores: Scores, candidate: Candidate, name: str) -> str:
    if not scores[candidate][name]:
        return " | "
    miou, severity = (fmean(own[key] for own in scores[candidate][name]) for key in ("test", "test severity"))
    gaps = gains(scores, candidate, name, "test")
    interval = mean_interval(gaps)
    gain = f", {fmean(gaps):+.1f} ± {(interval[1] - interval[0]) / 2:.1f}" if interval else ""
    return f"{miou:.1f}{gain} | {severity:.2f}"


def main(workspace: Path) -> None:
    """A row for each method with its best decoding, without flips. The last column is its validation gain with them."""
    scores = gather(workspace)
    ranked = sorted((own for own in scores if not own.flips), key=lambda own: -validation_gain(scores, own))
    best: dict[str, Candidate] = {}
    for candidate in ranked:
        if candidate.baseline.method != candidate.method or candidate == candidate.baseline:
            best.setdefault(candidate.method, candidate)
    print(f"| Method | Decoding | Validation | With flips | {' | Severity | '.join(_SETS)} | Severity |")
    for own in best.values():
        validation = (f"{validation_gain(scores, own._replace(flips=flips)):+.1f}" for flips in (False, True))
        print(
            f"| {' | '.join([own.method, own.decoding, *validation, *(_cell(scores, own, name) for name in _SETS)])} |"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
