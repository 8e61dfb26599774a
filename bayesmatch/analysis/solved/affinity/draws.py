"""An affinity model's couples at each draw, as estimated or under a scenario."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import check_known
from bayesmatch.analysis.grouping import By, Grouping, check_size
from bayesmatch.analysis.solved import protocol
from bayesmatch.analysis.solved.affinity import scenario as changes
from bayesmatch.analysis.solved.affinity.people import People
from bayesmatch.analysis.solved.affinity.same_sex import as_one_population
from bayesmatch.analysis.solved.protocol import Matching, ResultT, SolvedDraws, Variables
from bayesmatch.analysis.solved.scenario import Scenario, describe
from bayesmatch.analysis.solved.table.outcomes import OUTCOMES as TABLE_OUTCOMES
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.couples import Couples
from bayesmatch.data.read.read_couples import read_like
from bayesmatch.economics.gaussian import cross_moments
from bayesmatch.errors import NotIdentifiedError
from bayesmatch.models.affinity.likelihood import check_pairs
from bayesmatch.models.affinity.model import MATRIX, AffinityModel
from bayesmatch.models.affinity.sampling_error import SPREADS
from bayesmatch.native.cores import count_cores, on_cores, using_cores
from bayesmatch.notes import Note
from bayesmatch.solver.affinity.gain import Sides
from bayesmatch.solver.affinity.sinkhorn import MATCHING, MOMENTS
from bayesmatch.summaries import SAMPLE_DIMS, starts_at_estimate

_TOTALS, _BY_PAIR = ("correlation", "sorting_surplus"), ("couples", "surplus")
_PARTNERS = {"man": "One partner", "woman": "The other partner"}
_PAIRS_AT_A_TIME = 50_000_000  # on all cores together, which bounds the memory
_PAIRS_IN_A_TASK = 2_000_000


@dataclass(frozen=True)
class SolvedAffinity(SolvedDraws):
    """Draws of the affinity matrix, times `factor` plus `shift`, and the people to match."""

    model: AffinityModel
    men: People
    women: People
    factor: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0
    _moments: list[np.ndarray] = field(default_factory=list, init=False, repr=False)
    """Each draw's E[x y'] about the means, which any solution leaves here."""

    @classmethod
    def estimated(cls, model: AffinityModel, draws: xr.Dataset) -> Self:
        """The model's own people at these draws."""
        return cls(draws, model, *_people_of(model.couples, draws))

    @property
    def attributes(self) -> dict[str, pd.DataFrame]:
        """The tables that `Grouping` reads."""
        markets = pd.DataFrame({"market": ["all"]})
        return {"market": markets, "man": self.men.before, "woman": self.women.before}

    @cached_property
    def affinity(self) -> np.ndarray:
        """The matrix for attributes in the sample's standard deviations, shape (draws, p, q).

        The draws and the shift are in the population's, which are not known exactly.
        """
        values, shift = self._flat("affinity", *MATRIX) * self.factor, self.shift
        if "man_sd" in self.draws:
            his, hers = (self._flat(name, dim) for name, dim in SPREADS.items())
            values = values / _outer(his / self.men.fitted.sd, hers / self.women.fitted.sd)
            if np.any(shift):
                own = _people_of(self.model.couples, self.draws)
                shift = shift / _outer(*(side.sds(self.count) for side in own))
        return values + shift

    def _flat(self, name: str, *dims: str) -> np.ndarray:
        values = self.draws[name].transpose(*SAMPLE_DIMS, *dims).to_numpy()
        return values.reshape(self.count, *values.shape[2:])

    def _solve(self, function: Callable[[int, np.ndarray], ResultT] | None = None) -> list[ResultT]:
        """Solve each draw, on every core, and give any function its number and its matching."""
        men, women = self.men, self.women
        rows, columns = men.shares > 0, women.shares > 0
        remedy = "Ask only for correlations, or fit a random sample of the couples."
        check_pairs(int(rows.sum()), int(columns.sum()), remedy, self.model.same_sex)
        x, y, offset = men.centred[rows], women.centred[columns], np.zeros(columns.sum())
        shares = men.drawn_shares(self.count), women.drawn_shares(self.count)
        matrices = self.model.whitened(self.affinity)
        moments, wanted = np.empty(matrices.shape), MOMENTS | (MATCHING if function else 0)

        def solve(draw: int) -> np.ndarray:
            his, hers = shares[0](draw)[rows], shares[1](draw)[columns]
            sides = Sides(x - his @ x, y - hers @ y, his, hers, offset)
            solution = sides.solve(matrices[draw], 1e-9, wanted)
            moments[draw] = solution.moments
            if function is None or (rows.all() and columns.all()):
                return solution.matching
            everyone = np.zeros((rows.size, columns.size))
            everyone[np.ix_(rows, columns)] = solution.matching
            return everyone

        def solve_some(draws: range) -> list[ResultT]:
            matchings = zip(draws, map(solve, draws), strict=True)
            return [function(draw, matching) for draw, matching in matchings if function]

        pairs = rows.size * columns.size
        size = min(max(_PAIRS_IN_A_TASK // pairs, 1), 50)
        tasks = [range(self.count)[k : k + size] for k in range(0, self.count, size)]
        with using_cores(min(count_cores(), max(_PAIRS_AT_A_TIME // pairs, 1))):
            parts = list(on_cores(solve_some, tasks, "Solving each draw"))
        self._moments[:] = moments
        return [result for part in parts for result in part]

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariances of partners' standardised attributes, shape (draws, p, q)."""
        if self.model.likelihood == "gaussian":
            his, hers = self.men.roots(self.count), self.women.roots(self.count)
            white = his.mT @ self.model.whitened(self.affinity) @ hers
            moments = his @ cross_moments(white) @ hers.mT
        else:
            if not self._moments:
                self._solve()
            moments = np.array(self._moments)
        return self.men.fitted.root @ moments @ self.women.fitted.root.T

    @property
    def correlation(self) -> np.ndarray:
        """The correlations of partners' attributes, shape (draws, p, q)."""
        return self.covariance / _outer(self.men.sds(self.count), self.women.sds(self.count))

    @property
    def data(self) -> Couples:
        return self.model.couples

    @property
    def types(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.men.after, self.women.after

    @property
    def headline_outcomes(self) -> list[str]:
        return ["sorting_surplus"]

    def under(self, scenario: Scenario) -> tuple[Self, Self]:
        model, baseline, men, women = self.model, self, self.men, self.women
        scenario.check_applies(model, changes.CHANGES)
        if scenario.populations is not None:
            others = read_like(scenario.populations, model.couples)
            other_men, other_women = _people_of(others, self.draws)
            own_men, men = changes.with_others(men, other_men)
            own_women, women = changes.with_others(women, other_women)
            baseline = replace(self, men=own_men, women=own_women)
        values = changes.checked(scenario.set_attributes, "set_attributes", model.men + model.women)
        men = changes.changed(men, scenario.scale_men, "scale_men", values)
        women = changes.changed(women, scenario.scale_women, "scale_women", values)
        if model.same_sex:
            men, women = as_one_population(men, women, {*scenario.changes, *values})
        factor = changes.factors(scenario.scale_parameters or {}, model)
        shift = changes.as_matrix(scenario.shift_affinity, 0, model, "shift_affinity")
        return baseline, replace(self, men=men, women=women, factor=factor, shift=shift)

    def explain(self, scenario: Scenario) -> tuple[str, list[Note]]:
        texts = {
            name: "those of other couples" if name == "populations" else changes.entries_in_brief(v)
            for name, v in scenario.changes.items()
        }
        return describe(texts), changes.assumptions(scenario, self.model)

    def map_matchings(self, function: Callable[[Matching], ResultT]) -> list[ResultT]:
        """A matching is the share of couples in each pair of a distinct man and woman."""
        return self._solve(lambda _, shares: function(Matching(shares[None, None])))

    def outcomes(
        self, names: list[str] | None, by: By | None, beside: Sequence[Self] = ()
    ) -> xr.Dataset:
        names = _choose(names, by)
        grouping = None if by is None else Grouping(self, by)
        by_pair = [name for name in names if name in _BY_PAIR]
        found = self._by_pair(by_pair, grouping) if by_pair else {}
        if "correlation" in names:
            found["correlation"] = MATRIX, self.correlation
        if "sorting_surplus" in names:
            found["sorting_surplus"] = (), np.sum(self.affinity * self.covariance, axis=(1, 2))
        people = {
            name: (dim, table[name].to_numpy())
            for dim, table in self.attributes.items()
            for name in table
        }
        coords = self.model.coords | (grouping.coords if grouping else people)
        dims = {dim for own, _ in found.values() for dim in own}
        used = {name: pair for name, pair in coords.items() if pair[0] in dims}
        results = self.model.labelled(self.dataset({name: found[name] for name in names}, used))
        if self.model.same_sex:
            for dim in dims & _PARTNERS.keys():
                results[dim] = results[dim].assign_attrs(long_name=_PARTNERS[dim])
        return results

    def _by_pair(self, names: Sequence[str], grouping: Grouping | None) -> Variables:
        pair = ("man", "woman")
        x, y = (side.fitted.standardise(side.after) for side in (self.men, self.women))
        shape = grouping.shape(pair) if grouping else (len(x), len(y))
        check_size(8 * len(names) * self.count * float(np.prod(shape)))
        found = {name: np.empty((self.count, *shape)) for name in names}

        def fill(k: int, shares: np.ndarray) -> None:
            if "couples" in found:
                table = grouping.total(shares, pair) if grouping else shares
                found["couples"][k] = table * self.model.couples.total
            if "surplus" in found:
                surplus = x @ self.affinity[k] @ y.T
                found["surplus"][k] = grouping.mean(surplus, shares, pair) if grouping else surplus

        self._solve(fill)
        return {name: (grouping.dims(pair) if grouping else pair, v) for name, v in found.items()}

    def count_outcomes(self, names: list[str] | None, beside: Sequence[Self]) -> int:
        pairs = len(self.men.after) * len(self.women.after)
        sizes = {"correlation": len(self.model.men) * len(self.model.women), "sorting_surplus": 1}
        return self.count * sum(sizes.get(name, pairs) for name in _choose(names, None))

    def check_outcomes(self, names: list[str] | None, by: By, beside: Sequence[Self]) -> None:
        _choose(names, by)
        Grouping(self, by)

    def sorting(self, tabulation: Tabulation) -> xr.Dataset:
        men, women, (his, hers) = self.men.fitted, self.women.fitted, tabulation.columns
        k, j = men.names.index(his), women.names.index(hers)
        # The cross-derivative of x'Ay is the same everywhere.
        figures = {"endogamy": self.affinity[:, k, j, None] / men.sd[k] / women.sd[j]}
        if not tabulation.is_empty:
            figures |= protocol.concatenate(self.map_matchings(lambda m: tabulation(m.couples)))
        figures["correlation"] = self.correlation[:, k, j, None]
        return self.by_market(figures, tabulation).assign_attrs(notes=[])


def _people_of(couples: Couples, draws: xr.Dataset) -> tuple[People, People]:
    """The men and the women, who are resampled if the draws allow for the error of the margins."""
    how = "man_sd" in draws, starts_at_estimate(draws)
    return People.of(couples, couples.men, *how), People.of(couples, couples.women, *how)


def _outer(his: np.ndarray, hers: np.ndarray) -> np.ndarray:
    return his[:, :, None] * hers[:, None, :]


def _choose(names: list[str] | None, by: By | None) -> list[str]:
    """The outcomes to compute."""
    if names is None:
        return [*_TOTALS, "couples"] if by else [*_TOTALS]
    for name in names:
        if name in TABLE_OUTCOMES and name not in _BY_PAIR:
            raise NotIdentifiedError(f"{name} is not identified: {protocol.NO_SINGLES}.")
        check_known([name], _TOTALS + _BY_PAIR, "An affinity fit has no outcome")
    return names
