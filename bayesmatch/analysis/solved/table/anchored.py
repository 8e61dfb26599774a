"""A table that is held as it is, under another frontier or other tastes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesmatch.analysis.grouping import check_size
from bayesmatch.analysis.solved.table.draws import SolvedTable
from bayesmatch.analysis.solved.table.own_surplus import SolvedExactly, SolvedMarket
from bayesmatch.data.market import Market
from bayesmatch.economics.family import Parameter
from bayesmatch.estimators.resampled import TOTALS, SaturatedModel
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.notes import Note, printed
from bayesmatch.summaries import IS_ESTIMATE
from bayesmatch.terms.arrays import Array, Draws
from bayesmatch.terms.grid import DIMS, Grid
from bayesmatch.terms.predictors import OneNumber, Predictor, Target
from bayesmatch.terms.sources import Source


class Borrowed(Predictor):
    """A parameter that another fit estimated: its `values` over (draw, market, man, woman)."""

    has_level = False

    def __init__(self, parameter: Parameter, values: np.ndarray) -> None:
        super().__init__(parameter)
        self.values = values
        varying = [dim for dim, length in zip(DIMS, values.shape[1:], strict=True) if length > 1]
        self.variables = {parameter.name: dict.fromkeys(varying)}

    def build(self, source: Source, unit: Array | None, target: Target | None) -> Array:
        raise NotImplementedError("An anchored table is never fitted.")

    def evaluate(self, draws: Draws, grid: Grid | None = None, unit: Array | None = None) -> Array:
        return draws[self.parameter.name].reshape(-1, *self.values.shape[1:])

    def __repr__(self) -> str:
        low, high = np.quantile(self.values, [0.05, 0.95])
        return f"<estimated, {low:.3g} to {high:.3g}>"


@dataclass(frozen=True, eq=False, repr=False)
class Anchored:
    """The result of `anchor`. Whatever analyses a market takes it too.

    Attributes
    ----------
    source : Market, Fit or point estimate
        Whose table it holds.
    like : Fit, point estimate or None
        Whose estimates it takes.
    notes : list of Note
        What its results should be read with.
    """

    source: Market | Fit | PointEstimate
    like: Fit | PointEstimate | None
    model: SaturatedModel
    notes: list[Note]

    def at(self, solved: SolvedTable, rng: np.random.Generator) -> SolvedTable:
        """The source's tables at these of its draws, each with a draw of the parameters."""
        draws = solved.draws[[name for name in (TOTALS, "men", "women") if name in solved.draws]]
        found = self._parameters(solved, rng)
        is_estimate = IS_ESTIMATE in solved.draws.coords and not found
        if not isinstance(self.source, Market):
            check_size(8.0 * solved.count * self.model.sample.table.size)
            tables = solved.map_equilibria(lambda _, equilibria: equilibria.households)
            found[TOTALS] = np.concatenate(list(tables)).reshape(solved.count, -1)
        own = self.model.to_dataset(found, solved.draws.sizes["chain"]) if found else {}
        draws = draws.assign({name: array.variable for name, array in own.items()})
        draws = draws.assign_coords(solved.draws[["chain", "draw"]].coords)
        draws = draws if is_estimate else draws.drop_vars(IS_ESTIMATE, errors="ignore")
        if isinstance(self.source, Market):
            model = self.model
            return SolvedMarket(
                draws, model, model.market, model.frontier, model.tastes, is_anchored=True
            )
        return SolvedExactly.estimated(self.model, draws)

    def _parameters(self, solved: SolvedTable, rng: np.random.Generator) -> Draws:
        """Draws of those that have a prior, and of those that are borrowed."""
        rules = {parameter.name: rule for parameter, rule in self.model.predictors.items()}
        found = {
            name: rule.block.priors[0].scipy.rvs(solved.count, random_state=rng)
            for name, rule in rules.items()
            if isinstance(rule, OneNumber)
        }
        borrowed = {name: rule for name, rule in rules.items() if isinstance(rule, Borrowed)}
        if borrowed:
            rows = self._rows(solved, len(next(iter(borrowed.values())).values), rng)
            for name, rule in borrowed.items():
                found[name] = rule.values[rows].reshape(
                    solved.count, *map(len, self.model.labels(name))
                )
        return found

    def _rows(self, solved: SolvedTable, count: int, rng: np.random.Generator) -> np.ndarray:
        """Which of the borrowed draws goes with each table: its own, or else one at random."""
        if self.like is self.source and isinstance(self.like, Fit):
            posterior = self.like.posterior
            chains, draws = (
                posterior.get_index(dim).get_indexer(solved.draws[dim]) for dim in ("chain", "draw")
            )
            return (chains[:, None] * posterior.sizes["draw"] + draws).ravel()
        return np.resize(rng.permutation(count), solved.count)

    def __repr__(self) -> str:
        whose = "the data" if isinstance(self.source, Market) else "a model"
        parts: Mapping[str, object] = {
            "frontier": self.model.frontier,
            "tastes": self.model.heterogeneity,
        }
        lines = [f"The table of {whose}, anchored under"]
        lines += [f"  {label:9} {part}" for label, part in parts.items()]
        advice = "Next: bm.counterfactual(anchored, ...), or bm.outcomes(anchored)."
        return "\n".join([*lines, *printed(self.notes), advice])
