"""Any measure or coefficient across markets or years, with its band."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
)

from bayesmatch.analysis.arguments import Names, check_known
from bayesmatch.analysis.coefficients import IS_CHANGE, coefficients_by_market, keys_of_terms
from bayesmatch.analysis.counterfactual import Counterfactual, summarised_changes
from bayesmatch.analysis.measures import Measures
from bayesmatch.analysis.solved.sources import draws_of
from bayesmatch.errors import NotIdentifiedError, SpecificationError, warn
from bayesmatch.fitting.arguments import read_names
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.model import Model
from bayesmatch.notes import with_code
from bayesmatch.reporting import words
from bayesmatch.reporting.plot import canvas
from bayesmatch.summaries import SAMPLE_DIMS, starts_at_estimate
from bayesmatch.terms.hierarchical import dates_of

Result: TypeAlias = Measures | Counterfactual | Fit | PointEstimate | xr.Dataset | xr.DataArray
_UNRELIABLE = "This plot shows estimates that did not converge. Print the fit to see why."
_START_OF_2000 = 2_451_544.5  # as a Julian date
_MARKERS = "os^"
_MAX_LINES, _MAX_PANELS, _MAX_TICKS = len(canvas.COLOURS) * len(_MARKERS), 12, 8
_MAIN_OUTCOMES = ("couples", "marriage_rate_men", "marriage_rate_women")
_RATIOS = ("homogamy_ratio", "odds_ratio", "collapsed_odds_ratio", "ratio_to_random", "tau")


class _Line(NamedTuple):
    """One series: its lower end, centre and upper end at each of its places along the axis."""

    name: str
    places: np.ndarray
    ends: np.ndarray


def trend(
    result: Result | Mapping[str, Result],
    var_names: Names | None = None,
    *,
    x: str = "market",
    prob: float = 0.9,
) -> Figure:
    """Measures, outcomes or coefficients across markets, with a panel for each.

    Markets that are labelled by numbers, such as years, give lines in bands. Others give points
    with bars. Groups have a line each. Of a table by level, the lines are those on its diagonal,
    where like marries like; for other entries, pass a selection of the draws.

    Parameters
    ----------
    result : a result, or several by name
        That of `bm.sorting`, `bm.inequality` or `bm.outcomes`; a counterfactual, whose changes are
        shown; a fit or a point estimate; or any array of draws over chain, draw and market. Several
        results have a line each. If each is of one market, their names are the markets.
    var_names : str or list of str, optional
        By default the headline figures. For a fit they are terms, such as
        ``"surplus[I(man_race == woman_race)]"``, or parameters that vary by market, such as
        ``"tau"``. A term has its whole coefficient in each market, or its change from the first if
        another term can stand in for it.
    x : str
        An attribute of the markets to put along the axis, such as ``"market_year"``. Markets that
        share a value of it are told apart by their other attributes, and drawn as separate lines.
    prob : float
        The probability inside the intervals.

    Examples
    --------
    >>> trend(bm.sorting(market, "education"), ["homogamy", "odds_ratio"])
    """
    results = dict(result) if isinstance(result, dict) else {"": result}
    names = read_names(var_names)
    arrays = {model: _arrays(one, names) for model, one in results.items()}
    names = names or list(dict.fromkeys(name for own in arrays.values() for name in own))
    if not 0 < len(names) <= _MAX_PANELS:
        raise SpecificationError(
            f"There are {len(names)} figures by market to plot. Name from 1 to {_MAX_PANELS} in "
            "var_names."
        )
    every = [array for own in arrays.values() for array in own.values()]
    centres = "Estimates" if all(map(starts_at_estimate, every)) else "Medians"
    title = f"{centres} and {prob:.0%} intervals"
    if isinstance(result, Counterfactual):
        title = f"Scenario: {result.description}\n{title} of the change"
    is_change = any(isinstance(one, Counterfactual) for one in results.values())
    lines, bases = {}, {}
    for name in names:
        shown = {k: own[name] for k, own in arrays.items() if name in own}
        if relative := [array for array in shown.values() if IS_CHANGE in array.attrs]:
            bases[name] = relative[0]["market"].to_numpy()[0]
            shown = {k: _change_from(bases[name], array, name) for k, array in shown.items()}
        ends = {k: canvas.quantiles(array, prob) for k, array in shown.items()}
        by_model = _over_markets(name, ends).items()
        lines[name] = [line for k, one in by_model for line in _lines(one, str(k), x)]
    figure, axes = canvas.panels(len(names), title, height=3.4)
    for ax, name in zip(axes, names, strict=True):
        _draw(ax, name, lines[name])
        _label(ax, name, x, is_change or name in bases)
        if name in bases:
            ax.set_ylabel(canvas.plain(f"Change from {bases[name]}"))
    return figure


def _change_from(market: object, array: xr.DataArray, name: str) -> xr.DataArray:
    if market not in array["market"].to_numpy().tolist():
        raise SpecificationError(
            f"One result knows {name} only as a change from market {market}, which another lacks. "
            "Plot them apart."
        )
    return array - array.sel(market=market, drop=True)


def _arrays(result: object, names: list[str] | None) -> dict[str, xr.DataArray]:
    """The draws to plot, by name."""
    if isinstance(result, Fit | PointEstimate):
        return _of_estimates(result, names)
    if isinstance(result, Measures | Counterfactual) and with_code(result.notes, "not_converged"):
        warn(_UNRELIABLE)
    if isinstance(result, Measures):
        found = {name: result[name] for name in names or result.headline}
    elif isinstance(result, Counterfactual):
        found = {str(k): array for k, array in summarised_changes(result, names).items()}
        if names is None and len(found) > _MAX_PANELS:
            found = {name: found[name] for name in _MAIN_OUTCOMES if name in found}
    elif isinstance(result, xr.DataArray):
        found = {str(result.name or "value"): result}
    elif isinstance(result, xr.Dataset):
        check_known(names or (), list(result), "The result has no")
        found = {str(name): result[name] for name in names or result}
    else:
        raise SpecificationError(
            f"This plots a result, and was given a {type(result).__name__}. Pass a fit, or what "
            "bm.sorting, bm.inequality, bm.outcomes or bm.counterfactual returned."
        )
    check_known(names or (), found, "The result has no")
    for name, array in found.items():
        if not {*SAMPLE_DIMS} <= {*array.dims}:
            raise SpecificationError(
                f"A trend needs draws for its band, and {name} has only the dimensions "
                f"{list(array.dims)}. Pass it before taking any mean."
            )
    return found


def _of_estimates(source: Fit | PointEstimate, names: list[str] | None) -> dict[str, xr.DataArray]:
    model = source.model
    if not (source.diagnostics if isinstance(source, Fit) else source).converged:
        warn(_UNRELIABLE)
    draws = draws_of(source, None, 0).draws
    if not isinstance(model, Model) or model.market.shape[0] == 1:
        return _of_one_market(source, draws, names)
    by_market = [str(name) for name, array in draws.items() if "market" in array.dims]
    if names is None:
        names = [p.name for p in model.predictors if p.link != "identity" and p.name in by_market]
        names = [name for name in names if name not in ("men", "women")]
        terms = {}
        for key in keys_of_terms(model):
            with contextlib.suppress(NotIdentifiedError):  # such a term does not vary
                terms[key] = coefficients_by_market(model, draws, key)
        varying = {k: v for k, v in terms.items() if not np.allclose(v, v.isel(market=[0]))}
        return {name: draws[name] for name in names} | varying
    return {
        name: draws[name] if name in by_market else coefficients_by_market(model, draws, name)
        for name in names
    }


def _of_one_market(
    source: Fit | PointEstimate, draws: xr.Dataset, names: list[str] | None
) -> dict[str, xr.DataArray]:
    """Whole variables, or the terms of a table's formulas."""
    model, found = source.model, {}
    for name in names or getattr(model, "listed", []):
        if name not in draws and isinstance(model, Model):
            found[name] = coefficients_by_market(model, draws, name)
        else:
            check_known([name], list(draws), "There is no variable")
            found[name] = draws[name]
    return found


def _over_markets(name: str, ends: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Each result's quantiles by market. Results of one market each become the markets of one."""
    are_single = [array.sizes.get("market", 1) == 1 for array in ends.values()]
    if not any(are_single):
        return ends
    if not all(are_single) or len(ends) < 2:
        raise SpecificationError(
            f"A trend needs {name} in two markets or more. Read the data with a column named "
            "market, as by rename={'year': 'market'}, or give a result for each market, as in "
            "{1990: earlier, 2010: later}."
        )
    parts = [
        one.squeeze("market", drop=True) if "market" in one.dims else one for one in ends.values()
    ]
    joined = xr.concat(parts, pd.Index(list(ends), name="market"), join="outer")
    return {"": joined.transpose("quantile", ...)}


def _places(column: pd.Series) -> np.ndarray:
    """Along the axis: numbers as they are, dates in years, and anything else as labels."""
    if column.dtype.kind in "iuf" or (dates := dates_of(column)) is None:
        return column.to_numpy()
    is_julian = not column.astype(str).str.fullmatch(r"[\d.]+").all()
    return np.round(2000 + (dates - _START_OF_2000) / 365.25, 2) if is_julian else dates


def _lines(array: xr.DataArray, model: str, x: str) -> Iterator[_Line]:
    markets = pd.DataFrame(
        {k: c.to_numpy() for k, c in array.coords.items() if c.dims == ("market",)}
    )
    check_known([x], markets.columns, "x is no attribute of the markets, which have no")
    others = [name for name in markets if name not in (x, "market")]
    series, places = pd.Series("", markets.index), _places(markets[x])
    if markets[x].duplicated().any():
        constant = markets[others].groupby(markets[x]).nunique().max() == 1
        others = [name for name in others if not constant[name]] or ["market"]
        series = markets[others].astype(str).agg(", ".join, axis=1)
    for entry, part in _entries(array):
        for own, rows in markets.groupby(series, sort=False):
            name = ", ".join(filter(None, [model, own, entry]))
            yield _Line(name, places[rows.index], part.isel(market=rows.index).to_numpy())


def _entries(ends: xr.DataArray) -> Iterator[tuple[str, xr.DataArray]]:
    """Each group's quantiles by market. A table by level gives the entries of its diagonal."""
    dims = [dim for dim in ends.dims[1:] if dim != "market"]
    labels = [ends[dim].to_numpy().tolist() for dim in dims]
    is_by_level = len(dims) == 2 and not {*dims} & {"man", "woman", "couple"}
    if is_by_level and (alike := [label for label in labels[0] if label in labels[1]]):
        forms = {"odds_ratio": "{} and the next", "collapsed_odds_ratio": "up to {}, and above"}
        for label in alike:
            name = forms.get(str(ends.name), "both {}").format(label)
            yield name, ends.sel(dict.fromkeys(dims, label))
        return
    for index in np.ndindex(*map(len, labels)):
        name = " / ".join(str(own[k]) for own, k in zip(labels, index, strict=True) if own[1:])
        yield name, ends.isel(dict(zip(dims, index, strict=True)))


def _draw(ax: Axes, name: str, lines: list[_Line]) -> None:
    if len(lines) > _MAX_LINES:
        raise SpecificationError(
            f"{name} would have {len(lines):,} lines, and {_MAX_LINES} can be told apart. Group it "
            "with by=, or pass a selection of its draws, as from .sel()."
        )
    labels = list(dict.fromkeys(place for line in lines for place in line.places.tolist()))
    is_numeric = all(line.places.dtype.kind in "iuf" for line in lines)
    for k, line in enumerate(lines):
        shape, colour = divmod(k, len(canvas.COLOURS))
        style: dict[str, Any] = {"color": canvas.COLOURS[colour], "marker": _MARKERS[shape]}
        style["markersize"] = 4
        low, middle, high = np.where(np.isfinite(line.ends), line.ends, np.nan)
        if is_numeric:
            order = np.argsort(line.places)
            band = line.places[order], low[order], high[order]
            ax.fill_between(*band, color=style["color"], alpha=0.2, linewidth=0)
            ax.plot(band[0], middle[order], label=canvas.plain(line.name), **style)
        else:
            offset = 0.6 * ((k + 0.5) / len(lines) - 0.5)
            places = np.array([labels.index(place) for place in line.places]) + offset
            ax.vlines(places, low, high, color=style["color"], alpha=0.7)
            ax.plot(places, middle, linestyle="", label=canvas.plain(line.name), **style)
    if not is_numeric:
        canvas.label_ticks(ax.xaxis, labels)
        ax.set_xlim(-0.6, len(labels) - 0.4)
    elif len(labels) <= _MAX_TICKS:
        ax.set_xticks(labels, [f"{label:g}" for label in labels])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(_MAX_TICKS, integer=True))
    if any(line.name for line in lines):
        ax.legend(
            frameon=False,
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=(0.5, -0.2),
            ncols=max(56 // (6 + max(len(line.name) for line in lines)), 1),
        )


def _label(ax: Axes, name: str, x: str, is_change: bool) -> None:
    title = words.quantity(name, is_change) if words.is_quantity(name) else words.parameter(name)
    canvas.entitle(ax, title)
    ax.set_xlabel(canvas.plain(words.spaced(x.removeprefix("market").strip("_"))))
    if (factor := words.unit(name).factor) != 1:
        ax.yaxis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{round(factor * value, 10):zg}")
        )
    if is_change:
        ax.axhline(0, color=canvas.GREY, linestyle="--", linewidth=1)
    elif name in _RATIOS:
        if name != "tau":  # a ratio of 1 is no sorting
            ax.axhline(1, color=canvas.GREY, linestyle="--", linewidth=1)
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        is_narrow = high < 8 * low
        evenly = MaxNLocator(6, steps=[1, 2, 5, 10])
        ax.yaxis.set_major_locator(evenly if is_narrow else LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.minorticks_off()
