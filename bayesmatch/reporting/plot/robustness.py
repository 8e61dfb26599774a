"""One scenario's effect under each assumption."""

import textwrap

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesmatch.analysis.counterfactual import names_in
from bayesmatch.analysis.robustness import Robustness
from bayesmatch.errors import SpecificationError
from bayesmatch.reporting import words
from bayesmatch.reporting.plot import canvas
from bayesmatch.reporting.plot.canvas import COLOURS, GREY
from bayesmatch.reporting.plot.effects import Effects, across_models
from bayesmatch.summaries import interval

_MOST_PANELS = 6
_STYLES = {
    False: ("Response partly estimated", COLOURS[0], COLOURS[0]),
    True: ("Response assumed", COLOURS[1], "white"),
}


def robustness(result: Robustness) -> Figure:
    """The change under each assumption or fit, with its interval.

    A few outcomes have a panel each, in which a hollow marker is a response that is assumed. Many,
    as by age, are drawn along their groups, in a colour for each assumption.

    Parameters
    ----------
    result : DataFrame
        From `bm.robustness`.
    """
    if not isinstance(result, Robustness):
        raise SpecificationError(
            f"This takes what bm.robustness returned, and was given a {type(result).__name__}. "
            "Pass that table whole."
        )
    first = next(iter(result.models.values()))
    if len(result.outcomes) > _MOST_PANELS:
        assumed = result["assumed"].groupby(level="assumption").all()
        effects = {
            f"{name} (assumed)" if assumed[name] else name: Effects.of(own, names_in(first))
            for name, own in result.models.items()
        }
        return across_models(effects, None, first.description, prob=result.prob)
    title = f"Scenario: {first.description}\nChanges and {result.prob:.0%} intervals"
    height = 1.3 + 0.3 * len(result.models)
    figure, axes = canvas.panels(len(result.outcomes), title, height=height)
    for ax, outcome in zip(axes, result.outcomes, strict=True):
        rows = result if len(result.outcomes) == 1 else result.xs(outcome, level="outcome")
        _draw_rows(ax, pd.DataFrame(rows), outcome, result.prob)
    canvas.legend(figure)
    return figure


def _draw_rows(ax: Axes, rows: pd.DataFrame, outcome: str, prob: float) -> None:
    figures = rows[["change", *interval(prob)]] * words.unit(outcome).factor
    figures = figures.set_axis(["change", "low", "high"], axis=1).reset_index(drop=True)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=1)
    for assumed, own in figures.groupby(rows["assumed"].to_numpy()):
        label, colour, face = _STYLES[bool(assumed)]
        ax.hlines(own.index, own["low"], own["high"], color=colour, linewidth=2)
        ax.plot(own["change"], own.index, "o", color=colour, markerfacecolor=face, label=label)
    ax.set_yticks(
        figures.index, [canvas.plain(textwrap.fill(str(name), 36)) for name in rows.index]
    )
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:z,.10g}".replace("-", "−"))
    label = f"Change in {words.inside(words.quantity(outcome, change=True))}"
    ax.set_xlabel(canvas.plain(textwrap.fill(label, 36)))
