"""Plots of an affinity fit: the matrix, and the indices of mutual attractiveness."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec

from bayesmatch.analysis import saliency as analysis
from bayesmatch.analysis.solved.affinity.draws import SolvedAffinity
from bayesmatch.analysis.solved.kinds import require_kind, solved_draws
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import check_count
from bayesmatch.models.affinity.model import MATRIX
from bayesmatch.models.fit import Fit
from bayesmatch.reporting.plot import canvas
from bayesmatch.reporting.plot.canvas import COLOURS, GREY

_MOST_NUMBERS = 16  # attributes a side whose cells still have room for a number


def affinity(fit: Fit, *, prob: float = 0.9) -> Figure:
    """The posterior median of the affinity matrix, in bold where its interval excludes zero.

    Parameters
    ----------
    fit : Fit
        Of an `AffinityModel`.
    prob : float
        The probability inside the intervals.
    """
    refusal = SpecificationError("This plot is for a bm.AffinityModel. Use bm.plot.surplus.")
    solved = require_kind(solved_draws(fit, None), SolvedAffinity, refusal)
    low, middle, high = canvas.quantiles(solved.draws["affinity"], prob)
    clear, numbered = ((low > 0) | (high < 0)).to_numpy(), max(middle.shape) <= _MOST_NUMBERS
    title = (
        "Affinity matrix, per standard deviation of each attribute\n"
        f"Medians, {'bold' if numbered else 'dotted'} where the {prob:.0%} interval excludes zero"
    )
    rows, columns = middle.shape
    room = canvas.room_for(middle, MATRIX[1]) if columns > 3 else 0
    height = 1.6 + 0.4 * min(rows, _MOST_NUMBERS) + room
    figure, (ax,) = canvas.panels(1, title, height=height)
    figure.set_figwidth(max(6.4, 3.4 + 0.5 * min(columns, _MOST_NUMBERS)))
    limit = float(abs(middle).max())
    canvas.heat_map(ax, middle, "Affinity", (-limit, limit), "RdBu_r")
    ax.invert_yaxis()  # as a matrix is printed
    for (row, column), value in np.ndenumerate(middle.to_numpy()):
        dot, ink = ("•", "black") if clear[row, column] else ("", GREY)
        ax.text(
            column,
            row,
            f"{value:z.2f}".replace("-", "−") if numbered else dot,
            ha="center",
            va="center",
            fontsize="x-small" if columns > 5 else "medium",
            fontweight="bold" if clear[row, column] else "normal",
            color="white" if abs(value) > 0.6 * limit else ink,
        )
    return figure


def saliency(fit: Fit | analysis.Saliency, *, indices: int = 3, prob: float = 0.9) -> Figure:
    """Each index's share of the surplus, and the loadings of the leading ones.

    Same-sex partners have one set of loadings, and their eigenvalues replace the shares.

    Parameters
    ----------
    fit : Fit, or the result of `bm.saliency` for one
    indices : int
        The most whose loadings are drawn.
    prob : float
        The probability inside the intervals.
    """
    check_count("indices", indices, 1)
    draws = (fit if isinstance(fit, analysis.Saliency) else analysis.saliency(fit)).draws
    if "draw" not in draws.dims:
        raise SpecificationError("This plot shows intervals, so it needs a fit. Use model.fit().")
    leading = draws["index"].to_numpy()[:indices]
    title = f"Indices of mutual attractiveness: medians and {prob:.0%} intervals"
    names = max(draws.sizes[dim] for dim in MATRIX)
    height = max(1.9, 0.8 + 0.2 * names)
    same_sex = "eigenvalue" in draws
    sides = ["men"] if same_sex else ["men", "women"]
    across = len(sides)
    figure, axes = canvas.panels(across * (1 + len(leading)), title, across, height)
    if same_sex:
        name, label = "eigenvalue", "Eigenvalue"
        axes[0].axhline(0, color=GREY, linewidth=1)
    else:
        name, label = "share", "Share of the surplus"
        axes[0].set_subplotspec(cast(GridSpec, axes[0].get_gridspec())[0, :])
        axes[1].remove()
    low, middle, high = canvas.quantiles(draws[name], prob).to_numpy()
    axes[0].bar(draws["index"], middle, color=COLOURS[-1], width=0.6)
    axes[0].vlines(draws["index"], low, high, color="black")
    axes[0].set(xticks=draws["index"], xlabel="Index", ylabel=label)
    for side, (who, dim) in enumerate(zip(sides, MATRIX, strict=False)):
        for ax, index in zip(axes[across + side :: across], leading, strict=True):
            loadings = draws[f"loadings_{who}"].sel(index=index)
            low, middle, high = canvas.quantiles(loadings, prob).to_numpy()
            ax.axvline(0, color=GREY, linestyle="--", linewidth=1)
            ax.hlines(range(middle.size), low, high, color=COLOURS[side], alpha=0.7)
            ax.plot(middle, range(middle.size), "o", color=COLOURS[side], markersize=4)
            canvas.label_ticks(ax.yaxis, draws[dim].to_numpy().tolist())
            ax.set(xlim=(-1.05, 1.05), ylim=(middle.size - 0.5, -0.5))
            canvas.entitle(
                ax, f"Index {index}: loadings of {'either partner' if same_sex else 'the ' + who}"
            )
    return figure
