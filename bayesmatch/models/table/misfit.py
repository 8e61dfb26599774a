"""Whether a model fits its table: the deviance, against that of tables simulated from the draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmatch.economics.family import MEN, WOMEN, Parameter
from bayesmatch.models.table.counts import MANY_CELLS, deviance_by_row
from bayesmatch.models.table.freedom import Freedom
from bayesmatch.models.table.likelihood import Sample
from bayesmatch.native.cores import on_cores
from bayesmatch.notes import Note
from bayesmatch.solver.problem import split
from bayesmatch.terms.arrays import Draws
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.predictors import Predictor

Inputs = dict[Parameter, np.ndarray]
MISFIT_LEVEL = 0.01


class Replication(NamedTuple):
    """At a few draws: the equilibrium, a table simulated from it, and both tables' deviances."""

    households: np.ndarray
    table: np.ndarray
    deviance: np.ndarray
    replicated_deviance: np.ndarray


def generators(rng: np.random.Generator) -> Callable[[int], np.random.Generator]:
    """An independent generator for each number, so that no draw depends on the order of work."""
    entropy = rng.integers(2**63, size=2).tolist()
    return lambda number: np.random.Generator(np.random.SFC64([*entropy, number]))


def replicate(
    sample: Sample,
    inputs: Callable[[Draws], Inputs],
    solve: Callable[[Inputs], tuple[np.ndarray, np.ndarray]],
    chunks: Sequence[Draws],
    meets_margins: bool,
    rng: np.random.Generator,
) -> Iterator[Replication]:
    """A table simulated under the design at each draw.

    A model that `meets_margins` is fitted at the table's own. To be fair to it, each simulated
    table's deviance is measured with the equilibrium at that table's margins.
    """
    (_, X, Y), observed = sample.market.shape, sample.counts.any(axis=1)
    generator = generators(rng)

    def at(number: int) -> Replication:
        values = inputs(chunks[number])
        solution = again = solve(values)
        table = sample.draw(solution[1], generator(number))
        if meets_margins:
            couples, men, women = split(table, table.shape[:2], X, Y)
            margins = {
                MEN: (men + couples @ np.ones(Y))[..., None],
                WOMEN: (women + np.ones(X) @ couples)[..., None, :],
            }
            again = solve(values | margins)
        pair = (
            deviance_by_market(sample, sample.table, *solution),
            deviance_by_market(sample, table, *again),
        )
        return Replication(solution[1], table, *(part[:, observed].sum(axis=1) for part in pair))

    return on_cores(at, range(len(chunks)), "Checking the fit")


def deviance_by_market(
    sample: Sample, table: np.ndarray, logs: np.ndarray, households: np.ndarray
) -> np.ndarray:
    """That of one table, or of one at each draw, with the shape (draws, markets)."""
    if sample.table.size < MANY_CELLS:
        return sample.deviance(table, households).sum(axis=-1)
    arrays, kinds = (table, sample.rates, logs, households), table.shape[-1]
    rows = (np.ascontiguousarray(array, float).reshape(-1, kinds) for array in arrays)
    return deviance_by_row(*rows).reshape(logs.shape[:-1])


def remedy(sample: Sample, surplus: Predictor) -> str:
    """What to do about a misfit, given what the surplus and the design already allow for."""
    market = sample.market
    several = sample.counts.any(axis=1).sum() > 1
    if market.design != "weights":
        design = (
            "If the counts are weighted, give each row's weight, sampled or sum_sq_weights, or "
            "state the weights of couples and of singles as weighted_by."
        )
    elif market.sampling_units is None:
        design = "If the sample is clustered, give read_market its cluster or replicate_weights."
    else:
        design = "Check that the weights and the design are those of this sample."
    if not isinstance(surplus, FromFormula):
        return f"Give the surplus more freedom, as a formula with flexible() has. {design}"
    freedom = Freedom.of(surplus, market)
    if freedom.in_each_market or freedom.by_shrinkage or (freedom.shared and not several):
        return (
            "Every cell already has a value of its own, so either a few lie far from the rest and "
            f"need terms of their own, or the counts vary more than the design says. {design}"
        )
    if several:
        return (
            "Add flexible() to the surplus. It absorbs what the formula misses, and its pooled() "
            f"terms let the markets differ by chance, as whole markets do under pooled(1). {design}"
        )
    return f"Add flexible() to the surplus, to absorb what the formula misses. {design}"


def misfit_notes(replications: Iterable[Replication], advice: str) -> list[Note]:
    """A note with the figures and this advice, if the model misfits."""
    pairs = [(found.deviance, found.replicated_deviance) for found in replications]
    deviance, replicated = np.concatenate(pairs, axis=1)
    # With few draws, none may exceed the table's deviance by chance, so the gap must be wide too.
    gaps = deviance - replicated
    if np.mean(gaps <= 0) >= MISFIT_LEVEL or gaps.mean() < 2 * gaps.std():
        return []
    finding = (
        f"The model misfits: its deviance is {deviance.mean():,.0f}, against about "
        f"{replicated.mean():,.0f} if it were right. So its intervals are too narrow."
    )
    return [Note(finding, "misfit", f"{advice} bm.check(fit) shows where it fails.")]


def note_absorbed_misfit(surplus: Predictor, posterior: xr.Dataset) -> list[Note]:
    """A caution if ``cells()`` alone makes up for the formula, which silences the check."""
    if not isinstance(surplus, FromFormula) or surplus.flexible:
        return []
    surfaces = [term for term in surplus.shrunk if term.term.surface]
    has_coefficients = {*surplus.linear.priors} - {"Intercept"}
    if not has_coefficients or not all(term.term.is_every_cell for term in surfaces):
        return []
    for term in surfaces:
        low, middle = np.quantile(posterior[term.sd.name], [0.05, 0.5])
        if low > middle / 2:  # so the sd is clearly not zero
            finding = (
                f"{term.term.text} takes what the formula misses to be unrelated from cell to "
                "cell. If it has a pattern, the coefficients' intervals are too narrow."
            )
            return [Note(finding, "assumption", "Use flexible() in its place.", [term.sd.name])]
    return []
