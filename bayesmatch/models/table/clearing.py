"""From a model's inputs to the solver, and from the equilibrium to the likelihood."""

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.family import GAP, SURPLUS, Parameter
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.models.table.likelihood import Sample
from bayesmatch.models.table.transfers import TRANSFER_SD, Transfers
from bayesmatch.solver.likelihood import Counts
from bayesmatch.solver.numeric import Problem
from bayesmatch.solver.symbolic import likelihood_tensor, solve_tensors
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays
from bayesmatch.terms.grid import Grid

Inputs = dict[Parameter, Array]
"""Every input of the equilibrium over (..., market, man, woman), in the kernels' order."""
START, SLACK = (Parameter(name, name, "market", "identity") for name in ("start", "slack"))
"""Further keys of the sampler's inputs: the log shares single to start from, and the slack."""


class Clearing:
    """A sample's markets under a frontier and a taste model.

    With `free_size` the margins are estimated. With `fixed_scales` the tastes' parameters are not.
    """

    def __init__(
        self,
        sample: Sample,
        transfers: Transfers | None,
        frontier: Frontier,
        tastes: Tastes,
        free_size: bool,
        fixed_scales: bool,
    ) -> None:
        self._sample, self._transfers, self._market = sample, transfers, sample.market
        self._frontier, self._tastes = frontier, tastes
        self._free_size, self._fixed_scales = free_size, fixed_scales
        self._start = self.shares_single(sample.table)

    def shares_single(self, households: np.ndarray) -> np.ndarray:
        """Of each market's types of man and then of woman, in these rows of households."""
        people = np.hstack([self._market.men, self._market.women])
        singles = households[:, -people.shape[1] :]
        return np.divide(singles, people, out=np.zeros_like(people), where=people > 0)

    def problem(
        self,
        inputs: Inputs,
        frontier: Frontier | None = None,
        heterogeneity: Tastes | None = None,
        market: Market | None = None,
    ) -> Problem:
        """These inputs as a batch of markets, with the model's families and types or others."""
        return Problem(
            frontier or self._frontier,
            heterogeneity or self._tastes,
            self._for_solver(ARRAYS, inputs, market),
            self._market.has_singles,
            self._start,
        )

    def solve_tensors(self, xp: Arrays, inputs: Inputs) -> tuple[Array, Array, Array, Array]:
        """The log households, the households, the solver's whole rows, and whether it succeeded."""
        rows, households, status = solve_tensors(*self._operands(xp, inputs))
        kinds, solved = self._sample.table.shape[1], xp.math.eq(status.sum(), 0)
        if rows.type.shape[1] == kinds:
            return rows, households, rows, solved
        return rows[:, :kinds], households[:, :kinds], rows, solved

    def log_likelihood(self, xp: Arrays, inputs: Inputs) -> Array:
        """The total over the sample. As a tensor, it is minus infinity if a solve fails."""
        if not xp.symbolic:
            problem = self.problem(inputs)
            logs, households = problem.solve()
            with np.errstate(invalid="ignore"):  # of an impossible cell that nobody is in
                return self._total(xp, inputs, logs, households, problem.rows)
        if self._transfers is None and not self._free_size:
            counts = Counts(*map(xp.data, self._sample.for_solver))
            options = counts, inputs.get(SLACK, 0.0), self._fixed_scales
            return likelihood_tensor(*self._operands(xp, inputs), *options)
        logs, households, rows, solved = self.solve_tensors(xp, inputs)
        return xp.math.switch(solved, self._total(xp, inputs, logs, households, rows), -np.inf)

    def _total(
        self, xp: Arrays, inputs: Inputs, logs: Array, households: Array, rows: Array
    ) -> Array:
        value = self._sample.log_likelihood(xp, logs, households, self._free_size)
        if self._transfers is not None:
            value += self._transfers.log_likelihood(xp, inputs, rows).sum(axis=(-3, -2, -1))
        return value

    def _operands(self, xp: Arrays, inputs: Inputs) -> tuple[Frontier, Tastes, Inputs, Array, bool]:
        """The leading arguments of both of the solver's functions on tensors."""
        values, start = self._for_solver(xp, inputs), xp.data(self._start)
        if START in inputs:
            start = xp.reshape(xp.math.exp(inputs[START]), 1, self._start.shape)
        return self._frontier, self._tastes, values, start, self._market.has_singles

    def _for_solver(self, xp: Arrays, inputs: Inputs, market: Market | None = None) -> Inputs:
        """Where types are bins of continuous attributes, a wider bin offers more partners.

        The man's affinity gains σ_x log Δy and the woman's σ_y log Δx, for bin volumes Δ.
        """
        inputs = {p: value for p, value in inputs.items() if p not in (TRANSFER_SD, START, SLACK)}
        volumes = Grid(market or self._market).log_volumes
        if volumes is None:
            return by_level(inputs)
        his, hers = (
            inputs[scale] * xp.data(choices)
            for scale, choices in zip(Logit.parameters, volumes, strict=True)
        )
        shifted = {SURPLUS: inputs[SURPLUS] + his + hers, GAP: inputs[GAP] + his - hers}
        return by_level(inputs | shifted)


def by_level(inputs: Inputs) -> Inputs:
    """Drop the other side's axis from the inputs that describe one side."""
    every = slice(None)
    index = {"cell": (...,), "man": (..., 0), "woman": (..., 0, every)}
    return {parameter: value[index[parameter.level]] for parameter, value in inputs.items()}
