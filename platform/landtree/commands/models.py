"""`landtree models list`, `best`, `show` and `promote`. None of them imports torch or starts Ray."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from landtree.bands import find_bands, normalise_band_name
from landtree.commands.load import read_lineage
from landtree.errors import UserError, require_format
from landtree.models.metadata import ModelMetadata
from landtree.registry.cards import FORMAT, Card, approximate_band_info, build_card, tree_digest
from landtree.registry.files import is_model_uri, model_folder, open_registry, registered_metadata
from landtree.registry.ranking import Ranking
from landtree.storage.paths import is_url, to_location
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.files import built_in
from landtree.utils import progress

_INTERNAL = ("format", "reading", "tree")
_SENSORS = {"s2": "sentinel2", "gf": "gaofen", "gf1": "gaofen1", "gf2": "gaofen2"}


def list_models(
    name: str | None = None,
    *,
    task: str | None = None,
    taxonomy: str | Path | None = None,
    sensor: str | None = None,
    bands: Sequence[str] | None = None,
    method: str | None = None,
    backbone: str | None = None,
    data: str | None = None,
    image: str | Path | None = None,
    metric: str | None = None,
    level: int | None = None,
    split: str = "val",
    limit: int | None = None,
    workspace: str | Path | None = None,
) -> dict[str, Any]:
    """The registered versions that pass every filter, best first.

    `bands` keeps the models that need no others, and `image` those that can run on it. `data` is the start of a
    data fingerprint. `method` and `backbone` may hold `*`.
    """
    if limit is not None and limit < 1:
        raise UserError("The limit must be at least 1.")
    with progress.collected_warnings() as warnings:
        cards = open_registry(workspace).entries(name and name.removeprefix("models:/"))
        patterns = {"task": task, "method": method, "backbone": backbone, "data_fingerprint": data and f"{data}*"}
        for key, pattern in patterns.items():
            cards = [card for card in cards if pattern is None or fnmatchcase(card[key].casefold(), pattern.casefold())]
        if taxonomy is not None:
            is_tree = built_in(taxonomy) or to_location(taxonomy).is_file()
            key, wanted = ("tree", tree_digest(Taxonomy.load(taxonomy))) if is_tree else ("taxonomy", str(taxonomy))
            cards = [card for card in cards if card[key] == wanted]
        if sensor is not None:
            wanted = _SENSORS.get(normalise_band_name(sensor), normalise_band_name(sensor))
            cards = [card for card in cards if normalise_band_name(card["sensor"] or "plain").startswith(wanted)]
        if bands is not None:
            offered = [band.strip() for band in bands.split(",")] if isinstance(bands, str) else bands
            suited = {own for own in {tuple(card["bands"]) for card in cards} if None not in find_bands(own, offered)}
            cards = [card for card in cards if tuple(card["bands"]) in suited]
        if image is not None:
            cards = _able_to_map(cards, image)
        ranking = Ranking.choose(cards, metric, level, split)
        cards = ranking.ordered(cards)
        progress.warn(*ranking.warnings(cards))
    ranked_by = asdict(ranking) | {"text": str(ranking)}
    return {
        "models": list(map(_public, cards[:limit])),
        "total": len(cards),
        "ranked_by": ranked_by,
        "warnings": warnings,
    }


def best_model(name: str | None = None, **filters: Any) -> dict[str, Any]:
    """The first of `list_models`, whose arguments it takes."""
    listed = list_models(name, **filters)
    if not listed["models"]:
        raise UserError("No registered model passes these filters. `landtree models list` shows what there is.")
    best = listed["models"][0]
    if best["score"] is None:
        raise UserError(f"None of these models has a {listed['ranked_by']['text']}. Choose another metric or split.")
    return best | {"candidates": listed["total"], "ranked_by": listed["ranked_by"], "warnings": listed["warnings"]}


def show_model(model: str | Path, *, workspace: str | Path | None = None) -> dict[str, Any]:
    """A model's lineage: its job, data fingerprint, library versions and scores."""
    model = as_uri(model)
    if not is_model_uri(model):
        folder = model_folder(to_location(model), str(model))
        known = read_lineage(folder)
        require_format(known.pop("format", FORMAT), FORMAT, f"The lineage in {folder}")
        return _lineage(ModelMetadata.load(folder), known) | known
    registry = open_registry(workspace)
    found = registry.resolve(str(model))
    description, run, version = registered_metadata(registry, found), registry.run(found.run_id), found.version
    outcome = json.loads((run and registry.read(run.info.artifact_uri, "outcome.json")) or "null") or found.card or {}
    tags = run.data.tags if run else {}
    return _lineage(description, outcome) | {
        "model_uri": found.uri,
        "name": version.name if version else description.job["name"],
        "version": version and int(version.version),
        "aliases": sorted(version.aliases) if version else [],
        "run_id": found.run_id,
        "parent_run_id": tags.get("mlflow.parentRunId"),
        "created": version and datetime.fromtimestamp(version.creation_timestamp // 1000, UTC).isoformat(),
        "versions": {key.removeprefix("version."): text for key, text in tags.items() if key.startswith("version.")},
    }


def promote_model(
    model: str | Path,
    alias: str = "champion",
    *,
    force: bool = False,
    metric: str | None = None,
    level: int | None = None,
    split: str = "val",
    workspace: str | Path | None = None,
) -> dict[str, Any]:
    """Gives a version the alias. Unless `force`, it must score at least as well as the holder, on the same data."""
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,255}", alias) or re.fullmatch(r"(?i)latest|v\d+", alias):
        raise UserError(f"'{alias}' cannot be an alias. Use letters, digits, - and _, and neither latest nor v1, v2 …")
    registry, model = open_registry(workspace), as_uri(model)
    run_id = None if is_model_uri(model) else read_lineage(model_folder(to_location(model), str(model))).get("run_id")
    found = registry.resolve(f"runs:/{run_id}" if run_id else str(model))
    if found.card is None:
        raise UserError(f"{model} is no version that landtree registered, so it cannot take an alias.")
    holder = registry.holder(found.version.name, alias)
    rival = holder.card if holder else None
    ranking = Ranking.choose([found.card, *([rival] if rival else [])], metric, level, split)
    score, held = ranking.score(found.card), ranking.score(rival) if rival else None
    objection = None
    if holder and holder.uri != found.uri:
        if rival is None or score is None or held is None:
            objection = f"{found.uri} and the holder {holder.uri} do not both have a {ranking}."
        elif rival["data_fingerprint"] != found.card["data_fingerprint"]:
            objection = f"{found.uri} and the holder {holder.uri} were scored on different data."
        elif ranking.merit(score) < ranking.merit(held):
            objection = (
                f"{found.uri} is worse than the holder {holder.uri}: {score:.6g} against {held:.6g} in {ranking}."
            )
    if objection and not force:
        raise UserError(f"{objection} Add --force to promote it all the same.")
    warnings = [objection] if objection else []
    progress.warn(*warnings)
    registry.set_alias(found, alias)
    return {
        "model_uri": found.uri,
        "alias": alias,
        "alias_uri": f"models:/{found.version.name}@{alias}",
        "score": score,
        "previous": holder and {"model_uri": holder.uri, "score": held},
        "warnings": warnings,
    }


def as_uri(model: str | Path) -> str | Path:
    """`name`, `name/3` and `name@alias` are short for their URIs, unless there is such a folder."""
    if isinstance(model, Path) or is_model_uri(model) or is_url(model) or Path(model).exists():
        return model
    return f"models:/{model}" if re.fullmatch(r"\w[\w .+-]*(@[\w-]+|/\d+|/latest)?", model) else model


def _public(card: Card) -> dict[str, Any]:
    return {key: value for key, value in card.items() if key not in _INTERNAL}


def _lineage(description: ModelMetadata, outcome: dict[str, Any]) -> dict[str, Any]:
    unregistered: dict[str, Any] = dict.fromkeys(("model_uri", "version", "run_id", "parent_run_id", "created"))
    unregistered |= {"name": description.job["name"], "aliases": [], "versions": {}}
    scores = {key: outcome.get(key) for key in ("epochs", "best_epoch", "val", "test")}
    facts = {"chip": description.chip, "sizes": description.taxonomy.sizes}
    job = description.job | {"model": description.architecture}
    return unregistered | _public(build_card(description, outcome)) | facts | scores | {"job": job}


def _able_to_map(cards: list[Card], image: str | Path) -> list[Card]:
    """Each with its `caveats`. The image is judged once for all models with the same inputs."""
    from landtree.inference.compatibility import CompatibilityCheck

    candidate, verdicts, able = CompatibilityCheck(image), {}, []
    for card in cards:
        if (key := card["data_fingerprint"]) not in verdicts:
            verdicts[key] = candidate.caveats(approximate_band_info(card), card["reading"]["sensor"])
        if verdicts[key] is not None:
            able.append(card | {"caveats": verdicts[key]})
    return able
