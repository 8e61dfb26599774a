"""Plots of what the equilibrium implies for each type, and of how a scenario changes it."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmatch.analysis.arguments import Labels, Names, check_known
from bayesmatch.analysis.averaging import AVERAGE, IN_TASTE_UNITS, mix, unit_of
from bayesmatch.analysis.counterfactual import Averaged, Counterfactual, names_in, narrowed
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.outcomes import outcomes
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import read_names
from bayesmatch.models.fit import Fit
from bayesmatch.reporting import words
from bayesmatch.reporting.plot import canvas
from bayesmatch.reporting.plot.canvas import GREY
from bayesmatch.reporting.tables import with_market
from bayesmatch.summaries import ROUNDING, SAMPLE_DIMS, starts_at_estimate

_HEADLINE = ("marriage_rate_men", "marriage_rate_women", "utility_men", "utility_women")
_SEVENTH_COLOUR = "#332288"  # for a fit beside the six default assumptions


def surplus_shares(
    fit: Fit,
    *,
    by: By | None = None,
    markets: Labels = None,
    prob: float = 0.9,
    draws: int | None = 250,
    progressbar: bool = True,
) -> Figure:
    """Each type's share of the gains from its marriages, for husbands and for wives.

    Parameters
    ----------
    fit : Fit
        Of data with singles.
    by, draws, progressbar
        As in `outcomes`.
    markets : label or list of labels, optional
        By default the first six.
    prob : float
        The probability inside the intervals.
    """
    names = {"surplus_share_men": "Husband's share", "surplus_share_women": "Wife's share"}
    everywhere = outcomes(fit, list(names), by=by, draws=draws, progressbar=progressbar)
    data, note = canvas.choose_markets(everywhere, markets)
    ends = [canvas.quantiles(data[name], prob) for name in names]
    title = f"Shares of the surplus: medians and {prob:.0%} intervals{note}"
    figure, axes = canvas.panels(2, title, height=_height(ends))
    for ax, label, array in zip(axes, names.values(), ends, strict=True):
        ax.axhline(0.5, color=GREY, linestyle="--", linewidth=1)
        canvas.intervals(ax, canvas.by_market(array, everywhere.sizes["market"] > 1))
        ax.set_ylabel(label)
    canvas.legend(figure)
    return figure


def counterfactual(
    result: Counterfactual,
    var_names: Names | None = None,
    *,
    markets: Labels = None,
    prob: float = 0.9,
) -> Figure:
    """The scenario less the baseline, by type or by the result's groups, with intervals.

    An outcome of couples is a heat map of the median change, with a dot in each cell whose
    interval includes zero. A counterfactual of several fits shows each beside their average.

    Parameters
    ----------
    result : Counterfactual
        From `bm.counterfactual`.
    var_names : str or list of str, optional
        Outcomes. By default marriage rates and expected utilities, or else the couples, or else
        all that the result has.
    markets : label or list of labels, optional
        By default the first six.
    prob : float
        The probability inside the intervals.
    """
    if not isinstance(result, Counterfactual):
        raise SpecificationError(
            f"This plots a counterfactual, and was given a {type(result).__name__}. Pass what "
            "bm.counterfactual(fit, ...) returned."
        )
    several = result.models if isinstance(result, Averaged) and len(result.models) > 1 else {}
    first, *others = map(names_in, several.values() or [result])
    known = [name for name in first if all(name in other for other in others)]
    names = read_names(var_names) or default_outcomes(known)
    check_known(names, known, "The result has no outcome")
    shown = several or {"": result}
    models = {name: Effects.of(narrowed(own, names), names) for name, own in shown.items()}
    weights = result.weights if isinstance(result, Averaged) and several else None
    return across_models(models, weights, result.description, markets, prob)


def default_outcomes(known: list[str]) -> list[str]:
    """Those of a result's outcomes that are drawn unasked."""
    chosen = ([k for k in group if k in known] for group in (_HEADLINE, ["couples"], known))
    return next(filter(None, chosen))


class Effects(NamedTuple):
    """The draws of some changes, and the mean baseline against which rounding error is judged.

    Models with the same `unit` measure utility alike.
    """

    change: xr.Dataset
    baseline: xr.Dataset
    unit: Hashable = None

    @classmethod
    def of(cls, result: Counterfactual, names: list[str]) -> Self:
        """Those of these outcomes."""
        change, baseline = (with_market(part[names]) for part in (result.change, result.baseline))
        return cls(change, baseline.mean(SAMPLE_DIMS), unit_of(result.worlds[0]))

    def of_outcomes(self, names: list[str]) -> "Effects":
        """Those of fewer outcomes."""
        return Effects(self.change[names], self.baseline[names], self.unit)


def across_models(
    models: Mapping[str, Effects],
    weights: Mapping[str, float] | None,
    description: str,
    markets: Labels = None,
    prob: float = 0.9,
) -> Figure:
    """`counterfactual` for models of the same types, with their average if they have weights."""
    results, colours = dict(models), [*canvas.COLOURS, _SEVENTH_COLOUR]
    first = next(iter(models.values()))
    if weights:
        results = {f"{name}, weight {weights[name]:.2f}": own for name, own in models.items()}
        if max(weights.values()) < 1:  # or else the average is that model
            apart = IN_TASTE_UNITS if len({own.unit for own in models.values()}) > 1 else ()
            changes = [own.change for own in models.values()]
            mixed = mix(changes, [weights[k] for k in models], apart)
            results = {AVERAGE: Effects(mixed, first.baseline)} | results
            colours.insert(0, "black")
    shown, note = canvas.choose_markets(first.change, markets)
    names, several = list(map(str, shown)), first.change.sizes["market"] > 1
    panels: list[tuple[str, str, list[tuple[str, xr.DataArray]]]] = []
    limits = {}
    for name in names:
        having = {k: one for k, one in results.items() if name in one.change}
        ends = {k: _changes(one, name, shown["market"], prob) for k, one in having.items()}
        parts = {k: canvas.by_market(array, several) for k, array in ends.items()}
        if shown[name].ndim == 5:  # chain, draw, market and two sides
            limits[name] = canvas.extent([abs(array[1]) for array in ends.values()])[1] or 1.0
            for model, by_market in parts.items():
                for market, part in by_market:
                    panels.append((name, ": ".join(filter(None, [market, model])), [("", part)]))
        elif len(results) == 1:
            panels.append((name, "", parts[""]))
        else:
            for by_model in zip(*parts.values(), strict=True):
                series = [(k, part) for k, (_, part) in zip(having, by_model, strict=True)]
                panels.append((name, by_model[0][0], series))
    are_estimates = all(starts_at_estimate(own.change) for own in models.values())
    centres = "Changes" if are_estimates else "Median changes"
    title = f"Scenario: {description}\n{centres} and {prob:.0%} intervals"
    height = _height([shown[name] for name in names])
    if limits:
        title += "; dots mark cells whose interval includes zero"
        height += 0.6
    figure, axes = canvas.panels(len(panels), title + note, height=height)
    for ax, (name, heading, series) in zip(axes, panels, strict=True):
        label = f"Change in {words.inside(words.quantity(name, change=True))}"
        if name in limits:
            _cells(ax, series[0][1], label, limits[name])
        else:
            ax.axhline(0, color=GREY, linestyle="--", linewidth=1)
            lacks_average = AVERAGE in results and name not in results[AVERAGE].change
            canvas.intervals(ax, series, colours[1:] if lacks_average else colours)
            ax.set_ylabel(label.replace(", ", ",\n"))
            if (factor := words.unit(name).factor) != 1:
                ax.yaxis.set_major_formatter(partial(_tick, factor))
        canvas.entitle(ax, heading)
    canvas.legend(figure)
    return figure


def _changes(effects: Effects, name: str, markets: xr.DataArray, prob: float) -> xr.DataArray:
    """The quantiles of an outcome's change in these markets, with rounding error set to zero."""
    change = effects.change[name].sel(market=markets)
    baseline = effects.baseline[name].sel(market=markets)
    ends = canvas.quantiles(change, prob)
    return ends.where(~(abs(ends) < ROUNDING * abs(baseline)), 0.0)


def _tick(factor: float, value: float, _: object) -> str:
    return f"{round(factor * value, 12):zg}".replace("-", "−")


def _cells(ax: Axes, ends: xr.DataArray, label: str, limit: float) -> None:
    canvas.heat_map(ax, ends[1], label, (-limit, limit), "RdBu_r")
    men, women = np.nonzero(((ends[0] <= 0) & (ends[2] >= 0)).to_numpy())
    size = min(4.0, 60 / max(ends.shape))
    ax.plot(women, men, ".", color="#444444", markersize=size, scalex=False, scaley=False)
    ax.yaxis.set_inverted("man_attribute" in ends.dims)  # like the plot of the affinity matrix


def _height(arrays: list[xr.DataArray]) -> float:
    sides = ("man", "woman", "woman_attribute")
    return 3.2 + max(canvas.room_for(a, dim) for a in arrays for dim in sides)
