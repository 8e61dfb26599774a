"""Local elasticities of the matching, from the implicit gradient."""

import dataclasses

import numpy as np
import xarray as xr

from bayesmatch.analysis.arguments import check_known
from bayesmatch.analysis.counterfactual import Counterfactual
from bayesmatch.analysis.grouping import By, Grouping
from bayesmatch.analysis.solved.kinds import require_kind, solved_table
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.analysis.solved.table.outcomes import OUTCOMES
from bayesmatch.economics.family import GAP, MEN, SURPLUS, WOMEN
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.model import Inputs
from bayesmatch.progress import showing
from bayesmatch.solver.problem import join

_COUNTS = ("couples", "single_men", "single_women")


def elasticities(
    fit: Fit | Counterfactual,
    of: str = "couples",
    *,
    by: By = (),
    draws: int | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """How a count responds to small changes in its own market, at each posterior draw.

    Parameters
    ----------
    fit : Fit or Counterfactual
        For a counterfactual, the elasticities hold in its scenario.
    of : {"couples", "single_men", "single_women"}
    by : str or list of str
        Groups of that count, as in `outcomes`. By default, each market's total.
    draws : int, optional
        Use this many draws of each chain of a fit.
    progressbar : bool
        Show a bar, with the time left, if this takes more than a moment.

    Returns
    -------
    Dataset
        ``men`` and ``women``: d log count / d log people of each type, which lie along
        ``of_man`` and ``of_woman``. ``surplus`` and ``gap``: d log count for a unit rise in
        every cell.
    """
    given = fit.worlds[1] if isinstance(fit, Counterfactual) else solved_table(fit, draws)
    check_known([of], _COUNTS, "of is")
    refusal = NotIdentifiedError(
        "With couples only, one type's number cannot change alone, so there are no "
        "elasticities. Add the singles to the data."
    )
    solved = require_kind(given, SolvedTable, refusal)
    if not solved.has_singles:
        raise refusal
    grouping, (M, X, Y) = Grouping(solved.market, by), solved.market.shape
    if grouping.members["market"].shape[1] < M:
        raise SpecificationError("Elasticities hold within a market, so by cannot merge markets.")
    dims = OUTCOMES[of].dims[1:]
    groups = [grouping.members[dim].shape[1] for dim in dims]
    widths = {"men": (X,), "women": (Y,), "surplus": (), "gap": ()}
    found = {name: np.empty((solved.count, M, *groups, *width)) for name, width in widths.items()}

    def spread_out(inputs: Inputs) -> Inputs:
        """A copy of each input for every market and draw, so that each has its own gradient."""
        inputs = solved.change(inputs) if solved.change else inputs
        batch = np.broadcast_shapes(*(value.shape[:-2] for value in inputs.values()))
        wanted = (SURPLUS, GAP, MEN, WOMEN)
        return inputs | {
            p: np.broadcast_to(inputs[p], batch + inputs[p].shape[-2:]) for p in wanted
        }

    def fill(part: slice, equilibria: Equilibria) -> None:
        for index in np.ndindex(*groups):
            members = [grouping.members[dim][:, k] for dim, k in zip(dims, index, strict=True)]
            masks = dict(zip(_COUNTS, (np.zeros((X, Y)), np.zeros(X), np.zeros(Y)), strict=True))
            masks[of] = np.outer(*members) if of == "couples" else members[0]
            counted = equilibria.households * join(*masks.values())
            with np.errstate(invalid="ignore"):
                shares = counted / counted.sum(axis=-1, keepdims=True)
            gradients = equilibria.problem.pull_back(shares)
            shape, place = (*shares.shape[:2], -1), (part, slice(None), *index)
            found["men"][place] = gradients.men.reshape(shape) * equilibria.men
            found["women"][place] = gradients.women.reshape(shape) * equilibria.women
            found["surplus"][place] = gradients.surplus.reshape(shape).sum(axis=-1)
            found["gap"][place] = gradients.gap.reshape(shape).sum(axis=-1)

    with showing(progressbar):
        list(dataclasses.replace(solved, change=spread_out).map_equilibria(fill))

    kept = ("market", *grouping.dims(dims))
    extra = {"men": ("of_man",), "women": ("of_woman",), "surplus": (), "gap": ()}
    lengths = [n for n, dim in zip(groups, dims, strict=True) if dim in kept]
    coords: dict[str, object] = {dim: grouping.coords[dim] for dim in kept[1:]}
    coords["market"] = solved.market.coords["market"]
    coords |= {f"of_{dim}": solved.market.coords[dim][1] for dim in ("man", "woman")}
    arrays = {
        name: (kept + extra[name], values.reshape(solved.count, M, *lengths, *widths[name]))
        for name, values in found.items()
    }
    return solved.dataset(arrays, coords)
