"""Draw a fit's leading parts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hal.common.text import printable
from hal.models.plots import ACCENT, INK, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_ACROSS = 3  # panels
_MOST_BARS = 12
_MOST_TICKS = {True: 6, False: 15}  # by whether they are numbers
_LONGEST_NAME = 28


def plot_parts(
    importance: pd.Series, shown: Sequence[pd.Series | pd.DataFrame], scale: str
) -> "Figure":
    """The curves share one vertical scale, so that their heights can be compared."""
    import matplotlib.pyplot as plt

    across = min(len(shown) + 1, _ACROSS)
    down = -(-(len(shown) + 1) // across)
    figure = plt.figure(figsize=(4.4 * across, 3.1 * down), layout="constrained")
    _bars(importance.head(_MOST_BARS), figure.add_subplot(down, across, 1))
    first_curve = None
    for place, part in enumerate(shown, 2):
        if isinstance(part, pd.DataFrame):
            _surface(part, figure.add_subplot(down, across, place))
        else:
            ax = figure.add_subplot(down, across, place, sharey=first_curve)
            _curve(part, axes(ax, str(part.index.name), f"Added to the {scale}"))
            first_curve = first_curve or ax
    return figure


def _bars(importance: pd.Series, ax: "Axes") -> None:
    axes(ax, "Importance", "").barh(range(len(importance)), importance, color=INK)
    ax.set_yticks(range(len(importance)), [*map(_text, importance.index)], parse_math=False)
    ax.tick_params(axis="y", labelsize="small")
    ax.invert_yaxis()


def _curve(part: pd.Series, ax: "Axes") -> None:
    ax.axhline(0, color="0.4", linewidth=0.8)
    known = part[part.index.notna()]
    if part.index.dtype.kind != "f" or len(known) <= 2:
        ax.bar(range(len(part)), part, color=INK)
        _label(ax.xaxis, part.index)
        return
    ax.plot(known.index, known, color=INK)
    ax.locator_params("x", nbins=5)
    if len(known) < len(part):
        ax.axhline(part.iloc[-1], color=ACCENT, linestyle=":", label="if missing")
        ax.legend(frameon=False)


def _surface(part: pd.DataFrame, ax: "Axes") -> None:
    """Values are evenly spaced by rank, so that the picture is of where the rows are."""
    axes(ax, str(part.index.name), str(part.columns.name))
    reach = float(np.abs(part.to_numpy()).max()) or 1.0
    image = ax.imshow(part.T, "RdBu_r", aspect="auto", origin="lower", vmin=-reach, vmax=reach)
    ax.figure.colorbar(image, ax=ax)
    _label(ax.xaxis, part.index)
    _label(ax.yaxis, part.columns)


def _label(axis: "Axis", values: pd.Index) -> None:
    are_numbers = values.dtype.kind == "f"
    evenly = np.linspace(0, len(values) - 1, _MOST_TICKS[are_numbers])
    places = np.unique(evenly.round().astype(int))
    ticks = _rounded(values[places]) if are_numbers else values[places]
    names = [*map(_text, ticks)]
    axis.set_ticks(places, names, parse_math=False, fontsize="small")
    if axis is axis.axes.xaxis and sum(map(len, names)) > 30:
        axis.set_tick_params(rotation=90)


def _rounded(ticks: pd.Index) -> pd.Index:
    """Keep two digits of the smallest gap, and every digit before the point."""
    gaps = np.diff(np.unique(ticks.dropna()))
    if not len(gaps):
        return ticks
    decimals = 1 - int(np.floor(np.log10(gaps.min())))
    return ticks.round(max(decimals, 0)) + 0.0  # which turns −0 into 0


def _text(value: object) -> str:
    if isinstance(value, float):
        return "missing" if np.isnan(value) else f"{value:.10g}"
    text = printable(str(value))
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 1]}…"
