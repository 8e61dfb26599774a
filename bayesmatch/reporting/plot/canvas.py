"""What the plots share: panels, axes of types, heat maps and intervals."""

import math
import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from bayesmatch.analysis.arguments import Labels
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.summaries import SAMPLE_DIMS, interval, starts_at_estimate

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""
GREY = "#777777"
_SIDES = {"man": "Men", "woman": "Women", "market": "Markets"}
_MAX_TICKS, _MAX_LABEL = 24, 32


def plain(text: object) -> str:
    """Text that matplotlib shows as it is, rather than as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, title: str, columns: int = 2, height: float = 3.8
) -> tuple[Figure, list[Axes]]:
    """A figure with a title, and a list of this many axes in reading order."""
    columns = min(columns, count)
    rows, width = math.ceil(count / columns), 6.4 if columns == 1 else 10.4
    figure = plt.figure(figsize=(width, 0.4 + height * rows), layout="constrained")
    lines = (textwrap.fill(line, int(11 * width)) for line in title.splitlines())
    figure.suptitle(plain("\n".join(lines)), fontsize="medium", fontweight="bold")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
    return figure, axes


def entitle(ax: Axes, text: str) -> None:
    """Give a panel its title."""
    ax.set_title(plain(textwrap.fill(text, 48)), fontsize="medium")


def position(label: object, labels: ArrayLike, name: str) -> int:
    """Where a label that the user gave as the argument `name` is."""
    known = np.asarray(labels).tolist()
    if np.array(label, dtype=object).ndim or label not in known:
        raise SpecificationError(f"{name} has no label {label!r}. {suggest(label, known)}")
    return known.index(label)


def choose_markets(data: xr.Dataset, markets: Labels) -> tuple[xr.Dataset, str]:
    """The data for the markets to draw, and a line for the title if any are left out unasked."""
    labels = data["market"].to_numpy()
    if markets is not None:
        wanted = np.atleast_1d(np.array(markets, dtype=object)).tolist()
        if not wanted:
            raise SpecificationError("markets is empty. Give one label or a list of them.")
        return data.isel(market=[position(label, labels, "markets") for label in wanted]), ""
    most = len(COLOURS)
    note = f"\nThe first {most} of {len(labels)} markets; markets= chooses others"
    return data.isel(market=slice(most)), note if len(labels) > most else ""


def by_market(array: xr.DataArray, named: bool) -> list[tuple[str, xr.DataArray]]:
    """Each market's part, with its name if `named`."""
    return [
        (f"Market {label}" if named else "", array.isel(market=k, drop=True))
        for k, label in enumerate(array["market"].to_numpy())
    ]


def axis_title(array: xr.DataArray, dim: str) -> str:
    """Who is along a dimension, and by which attributes."""
    names = [str(k) for k, coord in array.coords.items() if coord.dims == (dim,) and k != dim]
    side = array[dim].attrs.get("long_name") or _SIDES.get(dim, dim.replace("_", " ").capitalize())
    attributes = ", ".join(name.removeprefix(f"{dim}_") for name in names)
    return plain(f"{side}, by {attributes}" if names else side)


def label_ticks(axis: Axis, labels: Sequence[object], keep_last: bool = False) -> None:
    """Name the positions 0, 1, ..., or as many of them as can be read."""
    texts = [f"{x:g}" if isinstance(x, float) else str(x) for x in labels]
    half = _MAX_LABEL // 2
    texts = [t if len(t) <= _MAX_LABEL else f"{t[: half - 1]}…{t[-half:]}" for t in texts]
    count = len(texts) - 1 if keep_last else len(texts)
    short = max(map(len, texts[:count])) <= 4
    step = math.ceil(count / (_MAX_TICKS // 2 if short else _MAX_TICKS))
    places = [*range(0, count - step + 1, step), count] if keep_last else [*range(0, count, step)]
    crowded = len(places) * (1 + max(len(texts[k]) for k in places)) > 50
    upright = crowded and not short and axis.axis_name == "x"  # type: ignore[attr-defined]
    axis.set_ticks(places, [plain(texts[k]) for k in places], rotation=90 if upright else 0)
    if len(places) > 14:
        axis.set_tick_params(labelsize="x-small")


def room_for(array: xr.DataArray, dim: str) -> float:
    """The inches that upright labels along a dimension add to a panel's height."""
    longest = max(len(str(label)) for label in array[dim].to_numpy()) if dim in array.dims else 0
    return 0.06 * max(min(longest, _MAX_LABEL) - 4, 0)


def heat_map(
    ax: Axes,
    array: xr.DataArray,
    label: str,
    limits: tuple[float, float],
    colours: str,
    singles: bool = False,
) -> None:
    """Draw the first dimension up and the second across. Cells without a value are grey.

    With `singles`, the last row and column are set apart.
    """
    shades = plt.get_cmap(colours).with_extremes(bad="#bbbbbb")
    image = ax.imshow(
        array.values, shades, clim=limits, origin="lower", aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=plain(label)).ax.tick_params(labelsize="small")
    for axis, dim in zip((ax.yaxis, ax.xaxis), map(str, array.dims), strict=True):
        label_ticks(axis, array[dim].to_numpy().tolist(), singles)
        axis.set_label_text(axis_title(array, dim))
    if singles:
        ax.axhline(array.shape[0] - 1.5, color="black", linewidth=0.8)
        ax.axvline(array.shape[1] - 1.5, color="black", linewidth=0.8)


def extent(values: ArrayLike) -> tuple[float, float]:
    """The least and the greatest of the finite values; zeros if there are none."""
    finite = np.asarray(values)[np.isfinite(np.asarray(values))]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)


def quantiles(array: xr.DataArray, prob: float) -> xr.DataArray:
    """The lower end, the median and the upper end over draws, along a new first dimension.

    Draws that start at a point estimate have that in place of their median.
    """
    low, high = interval(prob).values()
    with np.errstate(invalid="ignore"):
        ends = array.quantile([low, 0.5, high], SAMPLE_DIMS, skipna=False)
    if starts_at_estimate(array):
        ends[1] = array.isel(chain=0, draw=0, drop=True)
    return ends


def intervals(
    ax: Axes, series: Sequence[tuple[str, xr.DataArray]], colours: Sequence[str] = COLOURS
) -> None:
    """Draw named results of `quantiles` over the same entries.

    Along one numeric attribute each is a line in a band. Otherwise it is points with bars.
    """
    first = series[0][1]
    dims = [str(dim) for dim in first.dims[1:]]
    labels = [first[dim].to_numpy() for dim in dims]
    numeric = len(dims) == 1 and labels[0].dtype.kind in "iuf" and len(labels[0]) > 4
    count = first[0].size
    for k, (name, array) in enumerate(series):
        low, middle, high = array.to_numpy().reshape(3, -1)
        colour = colours[k % len(colours)]
        if numeric:
            ax.fill_between(labels[0], low, high, color=colour, alpha=0.22, linewidth=0)
            ax.plot(labels[0], middle, ".-", color=colour, markersize=4, label=plain(name))
        else:
            places = np.arange(count) + 0.6 * ((k + 0.5) / len(series) - 0.5)
            ax.vlines(places, low, high, color=colour, alpha=0.7)
            size = 4 if count * len(series) <= 60 else 2
            ax.plot(places, middle, "o", color=colour, markersize=size, label=plain(name))
    if not numeric:
        entries = np.ndindex(first.shape[1:])
        names = [" / ".join(str(x[k]) for x, k in zip(labels, e, strict=True)) for e in entries]
        label_ticks(ax.xaxis, names if dims else ["all"])
        ax.set_xlim(-0.6, count - 0.4)
    ax.set_xlabel(textwrap.fill(" / ".join(axis_title(first, d) for d in dims), 56) or "Everyone")


def legend(figure: Figure) -> None:
    """One legend below all the panels, for whatever they name."""
    entries: dict[str, Artist] = {}
    for ax in figure.axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if entries:
        across = int(13 * figure.get_figwidth()) // (8 + max(map(len, entries)))
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=max(across, 1),
            frameon=False,
            fontsize="small",
        )
