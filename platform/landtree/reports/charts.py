"""Charts and pictures as data URIs, so that a page is one file."""

import base64
import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter
from PIL import Image

from landtree.evaluation.intervals import Spread
from landtree.utils.formatting import printable

_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs is no formula.
    "svg.fonttype": "none",  # The browser has fonts for more scripts than matplotlib.
    "svg.hashsalt": "landtree",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
}
_MOST_NAMED, _LONGEST_NAME = 20, 60
_STATE_COLOURS = {"best": "#d95f02", "complete": "#1f78b4", "pruned": "#b0b0b0", "stopped": "#7570b3"}


def png(picture: np.ndarray) -> str:
    content = io.BytesIO()
    Image.fromarray(picture).save(content, "png")
    return _data_uri("image/png", content.getvalue())


def curves(named: Mapping[str, Sequence[Sequence[float]]], label: str) -> str:
    """Each name has one colour, and a line by epoch for each of its seeds."""
    with _chart("Epoch", label) as axes:
        handles = {}
        for number, (name, lines) in enumerate(named.items()):
            for line in lines:
                handles[name] = _plot_epochs(axes, line, _colour(number), 1.4)
        return _svg(axes, handles if len(named) > 1 else {})


def trial_curves(trials: Sequence[tuple[str, Sequence[float]]], label: str) -> str:
    with _chart("Epoch", label) as axes:
        handles = {}
        for state, colour in reversed(_STATE_COLOURS.items()):
            for line in (line for own, line in trials if own == state and line):
                handles[state] = _plot_epochs(axes, line, colour, 2.2 if state == "best" else 1)
        return _svg(axes, dict(reversed(handles.items())))


def bars(shares: Mapping[str, float], label: str) -> str:
    with _chart(label, "", height=0.9 + 0.32 * len(shares)) as axes:
        ordered = sorted(shares, key=lambda name: shares[name])
        axes.barh(range(len(ordered)), [shares[name] for name in ordered], 0.6, color=_colour(0))
        axes.set_yticks(range(len(ordered)), list(map(_name, ordered)))
        return _svg(axes, {})


def trade_off(points: Mapping[str, tuple[float, Spread]], cost: str, label: str) -> str:
    """A score, with its standard deviation, against a cost."""
    with _chart(cost, label) as axes:
        handles = {
            name: axes.errorbar(x, own.mean, own.sd, fmt="osD^"[number // 10 % 4], color=_colour(number), capsize=2)
            for number, (name, (x, own)) in enumerate(points.items())
        }
        costs = [x for x, _ in points.values()]
        if math.log10(max(costs) / min(costs)) > 1.3:
            axes.set_xscale("log")
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        return _svg(axes, handles)


def accuracy_by_detail(curve: Sequence[Mapping[str, Any]]) -> str:
    """Detail is the answers' mean level as a share of the finest, where no answer counts 0."""
    with _chart("Detail", "Accuracy") as axes:
        details = [point["detail"] for point in curve]
        styles = {"Reached": ("accuracy", "o-", _colour(0)), "Asked for": ("min_accuracy", ".--", "#888888")}
        handles = {
            name: axes.plot(details, [point[key] for point in curve], style, color=colour)[0]
            for name, (key, style, colour) in styles.items()
        }
        return _svg(axes, handles)


def answered(curve: Sequence[Mapping[str, Any]]) -> str:
    with _chart("Accuracy asked for", "Share of the samples") as axes:
        shares, handles = np.array([point["answered"] for point in curve]), {}
        for level in reversed(range(shares.shape[1])):
            colour = colormaps["Blues"](0.25 + 0.7 * (level + 1) / shares.shape[1])
            asked, below = [f"{point['min_accuracy']:g}" for point in curve], shares[:, level + 1 :].sum(1)
            handles[f"Level {level + 1}"] = axes.bar(asked, shares[:, level], bottom=below, color=colour)
        axes.set_ylim(0, 1)
        return _svg(axes, handles)


def _plot_epochs(axes: Axes, line: Sequence[float], colour: Any, width: float) -> Any:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    marker = "." if len(line) < 12 else ""
    return axes.plot(range(1, len(line) + 1), line, color=colour, linewidth=width, marker=marker)[0]


@contextmanager
def _chart(across: str, up: str, height: float = 3.2) -> Iterator[Axes]:
    with rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        axes = Figure(figsize=(5, height)).subplots()
        axes.set(xlabel=across, ylabel=up)
        yield axes


def _svg(axes: Axes, handles: Mapping[str, Any]) -> str:
    if 0 < len(handles) <= _MOST_NAMED:
        names = list(map(_name, handles))
        axes.legend(list(handles.values()), names, loc="upper left", bbox_to_anchor=(0, -0.18), frameon=False)
    content, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    figure.savefig(content, format="svg", bbox_inches="tight", metadata=dict.fromkeys(("Date", "Creator")))
    return _data_uri("image/svg+xml", content.getvalue())


def _colour(number: int) -> Any:
    return colormaps["tab10"](number % 10)


def _name(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME // 2]}…{text[-_LONGEST_NAME // 2 :]}"


def _data_uri(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
