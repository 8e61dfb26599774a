"""Plots of what a fit estimates: the surplus, τ and the scales, and the frontier."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bayesmatch.analysis.arguments import Labels, Names, check_known
from bayesmatch.analysis.solved.kinds import solved_table
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.outcomes import NO_UTILITIES
from bayesmatch.economics.family import SURPLUS
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.fitting.arguments import read_names
from bayesmatch.models.fit import Fit, select_draws
from bayesmatch.models.table.model import Inputs
from bayesmatch.progress import showing
from bayesmatch.reporting import words
from bayesmatch.reporting.plot import canvas
from bayesmatch.reporting.plot.canvas import COLOURS, GREY
from bayesmatch.solver.numeric import measure
from bayesmatch.summaries import interval
from bayesmatch.terms.grid import DIMS, Grid


def surplus(
    fit: Fit, *, markets: Labels = None, draws: int | None = 250, progressbar: bool = True
) -> Figure:
    """The posterior mean and standard deviation of the joint surplus in each cell.

    Impossible pairs and types with nobody in them are grey.

    Parameters
    ----------
    fit : Fit
    markets : label or list of labels, optional
        By default the first six, or one pair of panels if every market has the same surplus.
    draws : int, optional
        Draws of each chain to use; None for all.
    progressbar : bool
        Show a bar, with the time left, if this takes more than a moment.
    """
    solved = solved_table(fit, draws)
    with showing(progressbar):
        market, (mean, sd) = solved.market, _surplus_moments(solved)
    shared = len(mean) == 1 and markets is None
    present = Grid(market).present(DIMS[1:] if shared else DIMS).reshape(-1, *market.shape[1:])
    mean, sd = (np.broadcast_to(np.where(present, v, np.nan), market.shape) for v in (mean, sd))
    data = xr.Dataset({"mean": (DIMS, mean), "sd": (DIMS, sd)}, market.coords)
    data, note = (data.isel(market=[0]), "") if shared else canvas.choose_markets(data, markets)
    title = "Joint surplus"
    if shared and market.shape[0] > 1:
        title += ", the same in every market"
    if not market.has_singles:
        title += ", known only up to terms in one partner's attributes"
    labels = {"mean": "Posterior mean", "sd": "Posterior sd"}
    return _with_errors(data, labels, title + note, market.shape[0] > 1 and not shared)


def exact_surplus(found: xr.Dataset) -> Figure:
    """The result of `nonparametric_surplus`, as `surplus` draws that of a fit."""
    data, note = canvas.choose_markets(found.where(np.isfinite(found["surplus"])), None)
    labels = {"surplus": "Estimate", "standard_error": "Standard error"}
    return _with_errors(data, labels, f"Nonparametric surplus{note}", found.sizes["market"] > 1)


def _with_errors(data: xr.Dataset, labels: dict[str, str], title: str, named: bool) -> Figure:
    """For each market, the heat maps of a value and of its error."""
    height = 3.8 + canvas.room_for(data["woman"], "woman")
    figure, axes = canvas.panels(2 * data.sizes["market"], title, height=height)
    for column, (name, colours) in enumerate(zip(labels, ("viridis", "magma_r"), strict=True)):
        parts = canvas.by_market(data[name], named)
        for ax, (heading, part) in zip(axes[column::2], parts, strict=True):
            canvas.heat_map(ax, part, labels[name], canvas.extent(data[name]), colours)
            canvas.entitle(ax, heading)
    return figure


def _surplus_moments(solved: SolvedTable) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sd over (market, man, woman), without holding every draw at once."""
    origin, total, squares = None, 0.0, 0.0

    def surplus_at(part: slice, inputs: Inputs) -> np.ndarray:
        values = np.where(np.isfinite(inputs[SURPLUS]), inputs[SURPLUS], np.nan)
        return np.broadcast_to(values, (part.stop - part.start, *values.shape[-3:]))

    for values in solved.map_inputs(surplus_at):
        origin = values[0] if origin is None else origin
        deviations = values - origin
        total += deviations.sum(axis=0) / solved.count
        squares += np.square(deviations).sum(axis=0) / solved.count
    return np.add(origin, total), np.sqrt(np.maximum(squares - total**2, 0.0))  # type: ignore[arg-type]


def prior_posterior(fit: Fit, var_names: Names | None = None, *, prob: float = 0.9) -> Figure:
    """The prior against the posterior. Where the two are alike, the data say little.

    Parameters
    ----------
    fit : Fit
    var_names : str or list of str, optional
        Posterior variables. By default, the estimated parameters of the frontier and the tastes.
    prob : float
        The probability inside the intervals of a variable with several entries.
    """
    posterior, model = select_draws(fit, None), fit.model
    prior, links = fit.groups["prior"], model.watched
    names = read_names(var_names) or list(links)
    if not names:
        raise SpecificationError(
            "This model estimates no parameter of the frontier or of the tastes. Name the "
            f"variables to plot in var_names, from: {', '.join(model.variables)}."
        )
    check_known(names, model.variables, "The posterior has no variable")
    interval(prob)
    room = max(sum(canvas.room_for(posterior[n], d) for d in model.variables[n]) for n in names)
    figure, axes = canvas.panels(len(names), "Prior and posterior", height=3.4 + min(room, 2))
    for ax, name in zip(axes, names, strict=True):
        pair = [("Prior", prior[name]), ("Posterior", posterior[name])]
        logarithmic = links.get(name) == "log"
        if model.variables[name]:
            ends = [(label, canvas.quantiles(array, prob)) for label, array in pair]
            canvas.intervals(ax, ends, (GREY, COLOURS[0]))
            ax.set_ylabel(canvas.plain(f"{words.parameter(name)}\nmedian and {prob:.0%} interval"))
            if logarithmic:
                _log_scale(ax, "y")
        else:
            _densities(ax, name, pair, logarithmic)
    canvas.legend(figure)
    return figure


def _densities(
    ax: Axes, name: str, pair: list[tuple[str, xr.DataArray]], logarithmic: bool
) -> None:
    for (label, array), colour in zip(pair, (GREY, COLOURS[0]), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.ravel(np.log(array) if logarithmic else array)
            # A heavy-tailed prior's last few draws would squeeze the rest into one bin.
            ends = np.quantile(values[np.isfinite(values)], [0.005, 0.995])
        counts, edges = np.histogram(values, 30, tuple(ends))
        density = counts / (values.size * np.diff(edges))
        edges = np.exp(edges) if logarithmic else edges
        ax.stairs(density, edges, fill=True, color=colour, alpha=0.55, label=label)
    ax.set_xlabel(canvas.plain(words.parameter(name)))
    ax.set_ylabel("Density of its log" if logarithmic else "Density")
    if logarithmic:
        _log_scale(ax, "x")


def _log_scale(ax: Axes, which: str) -> None:
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def frontier(
    fit: Fit,
    *,
    man: Hashable = None,
    woman: Hashable = None,
    market: Hashable = None,
    span: float = 2.0,
    prob: float = 0.9,
    draws: int | None = 250,
    progressbar: bool = True,
) -> Figure:
    """The utilities that a couple can reach, with a posterior band, between TU and NTU.

    Parameters
    ----------
    fit : Fit
    man, woman, market : label, optional
        The couple, where the frontier varies. By default, the most common one.
    span : float
        How far each axis reaches from zero, in units of utility.
    prob : float
        The probability inside the band, along each line parallel to the diagonal.
    draws : int, optional
        Draws of each chain to use; None for all.
    progressbar : bool
        Show a bar, with the time left, if this takes more than a moment.
    """
    solved, (low, high) = solved_table(fit, draws), interval(prob).values()
    if not solved.heterogeneity.has_utilities:
        raise NotIdentifiedError(f"There is no frontier to draw: {NO_UTILITIES}.")
    if not 0 < span < np.inf:
        raise SpecificationError(f"span is {span}. Give a positive number, such as 2.")
    labels = [solved.market.coords[dim][1] for dim in DIMS]
    allowed = [
        np.arange(len(known)) if label is None else [canvas.position(label, known, dim)]
        for dim, known, label in zip(DIMS, labels, (market, man, woman), strict=True)
    ]
    counts = solved.market.couples[np.ix_(*allowed)]
    best = np.unravel_index(counts.argmax(), counts.shape)
    cell = tuple(int(places[k]) for places, k in zip(allowed, best, strict=True))

    spread, varying = np.linspace(-1.5 * span, 1.5 * span, 241), set[int]()

    def distance(part: slice, inputs: Inputs) -> np.ndarray:
        count = part.stop - part.start
        arrays = [inputs[parameter] for parameter in solved.frontier.parameters]
        varying.update([k for array in arrays for k in range(3) if array.shape[k - 3] > 1])
        own = [
            np.broadcast_to(a, (count, *solved.market.shape))[(slice(None), *cell, None)]
            for a in arrays
        ]
        return measure(solved.frontier, np.tile(spread, (count, 1)), -spread, *own)

    with showing(progressbar):
        distances = list(solved.map_inputs(distance))
    # D(t + c, r + c) = D(t, r) + c, so moving a point back by its distance puts it on the frontier.
    inner, middle, outer = np.quantile(np.concatenate(distances), [high, 0.5, low], axis=0)

    title = f"Bargaining frontier: {type(solved.frontier).__name__}"
    if varying:
        title += "\nfor " + "; ".join(f"{DIMS[k]} {labels[k][cell[k]]}" for k in sorted(varying))
    figure, (ax,) = canvas.panels(1, title, height=5.2)
    ax.plot([-span, span], [span, -span], "--", color=GREY, linewidth=1, label="TU")
    ax.plot([-span, 0, 0], [0, 0, -span], ":", color=GREY, linewidth=1.2, label="NTU")
    estimated = bool(np.any(inner != outer))
    if estimated:
        edge, back = np.r_[inner, outer[::-1]], np.r_[spread, spread[::-1]]
        band = f"{prob:.0%} band"
        ax.fill(back - edge, -back - edge, color=COLOURS[0], alpha=0.25, linewidth=0, label=band)
    name = "Posterior median" if estimated else "Assumed"
    ax.plot(spread - middle, -spread - middle, color=COLOURS[0], label=name)
    ax.set(xlim=(-span, span), ylim=(-span, span), aspect="equal")
    ax.set_xlabel("Husband's utility less his affinity, U − α")
    ax.set_ylabel("Wife's utility less her affinity, V − γ")
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return figure
