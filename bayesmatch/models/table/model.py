"""The matching model of a table of households."""

import inspect
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesmatch.data.market import Market
from bayesmatch.data.rows import amount
from bayesmatch.economics.cobb_douglas import CobbDouglas
from bayesmatch.economics.family import GAP, MEN, SURPLUS, WOMEN, Parameter, is_fixed
from bayesmatch.economics.frontier import Frontier
from bayesmatch.economics.logit import Logit
from bayesmatch.economics.tastes import Tastes
from bayesmatch.economics.tu import TU
from bayesmatch.errors import SpecificationError, suggest
from bayesmatch.fitting.protocol import SamplingError, TableFit
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.table import identification
from bayesmatch.models.table.arguments import read_arguments, write_arguments
from bayesmatch.models.table.clearing import SLACK, START, Clearing, Inputs, by_level
from bayesmatch.models.table.description import describe_model
from bayesmatch.models.table.design_effect import mean_design_effect
from bayesmatch.models.table.exponents import WIDENED, type_effect_width
from bayesmatch.models.table.freedom import Freedom, count_populations
from bayesmatch.models.table.guide import SurplusGuide
from bayesmatch.models.table.likelihood import Sample, observed_markets
from bayesmatch.models.table.misfit import (
    Replication,
    misfit_notes,
    note_absorbed_misfit,
    remedy,
    replicate,
)
from bayesmatch.models.table.observed import name_surplus, observe_households, observe_transfers
from bayesmatch.models.table.rules import Rules
from bayesmatch.models.table.sampling_error import TableError
from bayesmatch.models.table.saturated import against_saturated
from bayesmatch.models.table.transfers import TRANSFER_SD, Transfers
from bayesmatch.notes import Note
from bayesmatch.solver.problem import arguments, check_families
from bayesmatch.terms.arrays import ARRAYS, Array, Arrays, Draws
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.function import Function
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.predictors import (
    Target,
    check_size,
    collect_variables,
)
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.sources import Source
from bayesmatch.terms.tensors import Tensors

Specified = str | Prior | Function | ArrayLike
"""A parameter as a user gives it: a formula, a prior, a function, or fixed numbers."""
Margins = Literal["sampled", "observed", "estimated"]
PriorRules = Literal["0.2", "0.1"]
_NOT_IN_TARGET = (SURPLUS, MEN, WOMEN, TRANSFER_SD)


class Guide(NamedTuple):
    """Where the surplus lies, and its target unless that moves."""

    surplus: SurplusGuide
    target: Target | None


class Model(BayesianModel[Inputs, Guide]):
    """A model of who marries whom. Print it to see its priors, and call `fit` to estimate it.

    One rule covers the surplus, the gap and every parameter of the frontier and of the tastes: a
    number or an array fixes it, a formula estimates it through its link, and a `Prior` or a
    `Function` estimates it as given.

    Parameters
    ----------
    market : Market
        From `read_market`.
    surplus : str
        The joint surplus Φ, usually a formula in the columns ``man_*``, ``woman_*`` and
        ``market``. The default, ``"flexible()"``, follows the table whatever its shape. Add it to
        your own terms too, so that intervals allow for what they miss. A formula may also have
        ``by_market()``, ``pooled()``, ``random_walk()``, ``smooth()`` and ``cells()``.
    gap : optional
        The husband's affinity less the wife's, α − γ. Zero by default.
    frontier : TU, ETU, NTU, LTU or another frontier
    heterogeneity : Logit, another taste model, or CobbDouglas
    priors : dict, optional
        Priors that replace the defaults, under the keys that the printed model shows.
    margins : {"sampled", "observed", "estimated"}
        By default the number of people of each type comes from a sample, and every interval allows
        for its error. ``"observed"`` takes it as known, as in a register or a full count.
        ``"estimated"`` makes it a parameter of the likelihood, which is slower.
    hold_out : label, optional
        A market to leave out of the likelihood. The model still predicts it.
    transfer_sd : optional
        Where the market has transfers, the standard deviation of one couple's. By default it is
        estimated.
    prior_rules : {"0.2", "0.1"}
        The release whose rules set the priors. A fit that 0.1 saved is loaded with its own.

    Examples
    --------
    >>> fit = Model(market).fit(random_seed=1)
    >>> model = Model(market, "I(abs(man_age - woman_age)) + flexible()", frontier=ETU())
    """

    kind = "matching"

    def __init__(
        self,
        market: Market,
        surplus: Specified = "flexible()",
        *,
        gap: Specified | None = None,
        frontier: Frontier = TU(),
        heterogeneity: Tastes = Logit(),
        priors: Mapping[str, Prior] | None = None,
        margins: Margins = "sampled",
        hold_out: Hashable | None = None,
        transfer_sd: Specified = "1",
        prior_rules: PriorRules = "0.2",
    ) -> None:
        if not isinstance(market, Market):
            raise SpecificationError(
                f"market is a {type(market).__name__}. Read it first, with bm.read_market()."
            )
        _check_choice("margins", margins, get_args(Margins))
        _check_choice("prior_rules", prior_rules, get_args(PriorRules))
        check_families(frontier, heterogeneity)
        table = PriorTable(priors, first_release=prior_rules == "0.1")
        self.prior_rules = prior_rules
        self.market, self.surplus, self.gap = market, surplus, gap
        self.frontier, self.heterogeneity, self.priors = frontier, heterogeneity, table.given
        self.margins, self.hold_out, self.transfer_sd = margins, hold_out, transfer_sd
        self.tastes = tastes = Grid(market).resolve(heterogeneity)
        """The taste model, with the attributes that it names looked up."""
        self.observed = observed_markets(market, hold_out)
        self.sample = Sample(market, self.observed)
        self.transfers = None if market.transfers is None else Transfers(market, self.observed)

        given = arguments(
            surplus, market.men, market.women, frontier, tastes, 0.0 if gap is None else gap
        )
        if self.transfers is not None:
            given = {TRANSFER_SD: transfer_sd} | given
        elif not (isinstance(transfer_sd, str) and transfer_sd == "1"):
            raise SpecificationError("transfer_sd is given, but the data have no transfer column.")
        self._given = given
        rules = Rules(market, given, tastes, table, self.observed, margins == "estimated")
        notes = rules.normalise_scales() if self.transfers is None else []
        self.predictors = rules.predictors
        table.check_all_used()
        self.notes = notes + identification.check(
            market, frontier, tastes, self.predictors, self.observed
        )

        self.coords = market.coords
        self.sample_size = float(self.sample.counts.sum())
        self.floats_per_draw = self.sample.table.size
        check_size(self.predictors)
        self.variables = collect_variables(self.predictors, self.coords)
        self.drawn_margins = {
            side.name: {"market": None, side.level: None}
            for side in (MEN, WOMEN)
            if margins == "sampled"
        }
        self.unknowns = {k: v for p in self.predictors.values() for k, v in p.unknowns.items()}
        self.has_unknowns = any(rule.estimated for rule in self.predictors.values())
        self.derived = [p.name for p, rule in self.predictors.items() if rule.is_derived]
        shapes = (*frontier.parameters, *tastes.parameters)
        gaps = dict.fromkeys(("gap", "gap_coefficients", "gap_by_market"), "identity")
        links = {parameter.name: str(parameter.link) for parameter in shapes} | gaps
        self.watched = {name: link for name, link in links.items() if name in self.variables}

        self.target_moves = any(self.predictors[p].estimated for p in (GAP, *shapes))
        """Whether the surplus that fits the table depends on something that is estimated."""
        fixed_tastes = not any(self.predictors[p].estimated for p in tastes.parameters)
        self.unit_moves = tastes.has_unit and not fixed_tastes
        """Whether the size of the taste shocks is estimated, so that priors are in that unit."""
        scales = [p.name for p in tastes.parameters if tastes.has_scales]
        if any(self.variables.get(name) for name in scales):  # which then varies by type
            self.multimodal = [*scales, *(f"{name}_coefficients" for name in scales)]
        rule = self.predictors[SURPLUS]
        self.guide_moves_coordinates = isinstance(rule, FromFormula) and (
            self.target_moves or bool(rule.shrunk)
        )
        if any(isinstance(rule, FromFormula) and rule.shrunk for rule in self.predictors.values()):
            self.design_effect = mean_design_effect(self.sample)
        self._width = type_effect_width(market, self.predictors, self.observed)
        self._effective = self.sample.deflated(self.design_effect)
        self._clearing = Clearing(
            self._effective, self.transfers, frontier, tastes, margins == "estimated", fixed_tastes
        )
        self.problem = self._clearing.problem

    def build(self, source: Source, guide: Guide | None = None) -> Inputs:
        """Every input of the equilibrium. The surplus comes last: its target needs the rest."""
        others = [parameter for parameter in self.predictors if parameter not in (GAP, SURPLUS)]
        inputs = {p: self.predictors[p].build(source, None, None) for p in others}
        unit = self.tastes.unit(inputs) if self.unit_moves else None
        inputs[GAP] = self.predictors[GAP].build(source, unit, None)
        target = guide and (guide.target or self._target(source.xp, guide.surplus, inputs, unit))
        surplus = self.predictors[SURPLUS]
        if self._width and isinstance(surplus, FromFormula):
            width = self._width(source.xp, *(inputs[p] for p in self.tastes.parameters))
            inputs[SURPLUS] = surplus.build(source, unit, target, width)
        else:
            inputs[SURPLUS] = surplus.build(source, unit, target)
        return {parameter: inputs[parameter] for parameter in self.predictors}

    def _target(
        self, xp: Arrays, guide: SurplusGuide, inputs: Inputs, unit: Array | None
    ) -> Target:
        parts: tuple = ()
        if not self.market.has_singles:
            value = guide.fitted_surplus + guide.correction
        elif isinstance(self.tastes, CobbDouglas):
            value, parts = guide.by_exponents(xp, self.tastes, inputs)
        else:
            surplus = guide.surplus(xp, self.frontier, self.tastes, inputs)
            value = (surplus if unit is None else surplus / unit) + xp.data(guide.correction)
        return Target(
            value, self.target_moves, guide.information, guide.regression, guide.contrasts, parts
        )

    def first_guide(self) -> Guide:
        return self._guide(
            SurplusGuide(self._effective, self.predictors[SURPLUS], self._fixed_unit)
        )

    def refine_guide(self, guide: Guide, inputs: Inputs) -> Guide:
        if not self.guide_moves_coordinates:
            return guide
        rule, (_, households) = self.predictors[SURPLUS], self.solve(inputs)
        unit = self.tastes.unit(inputs) if self.unit_moves else None
        return self._guide(
            SurplusGuide(self._effective, rule, self._fixed_unit, households, inputs[SURPLUS], unit)
        )

    def _guide(self, surplus: SurplusGuide) -> Guide:
        if self.target_moves:
            return Guide(surplus, None)
        fixed = [parameter for parameter in self.predictors if parameter not in _NOT_IN_TARGET]
        inputs = {parameter: self.predictors[parameter].evaluate({}) for parameter in fixed}
        return Guide(surplus, self._target(ARRAYS, surplus, inputs, None))

    @property
    def _fixed_unit(self) -> Array:
        if self.unit_moves or not self.tastes.has_unit:
            return 1.0
        return self.tastes.unit(
            {p: self.predictors[p].evaluate({}) for p in self.tastes.parameters}
        )

    @property
    def simpler(self) -> Self | None:
        """The model at the observed margins. Free ones open a path to false modes."""
        return self.replace(margins="observed") if self.margins == "estimated" else None

    def solution(self, inputs: Inputs | None) -> np.ndarray:
        """The log share single of each market's types."""
        households = self.sample.table if inputs is None else self.solve(inputs)[1]
        shares = self._clearing.shares_single(households)
        return np.log(shares, out=np.full(shares.shape, np.log(0.5)), where=shares > 0).ravel()

    def starting_at(self, inputs: Inputs, solution: Array, slack: Array) -> Inputs:
        return inputs | {START: solution, SLACK: slack}

    def log_likelihood(self, xp: Arrays, inputs: Inputs) -> Array:
        return self._clearing.log_likelihood(xp, inputs)

    def total_log_likelihood(self, draws: Draws) -> np.ndarray:
        return self._clearing.log_likelihood(ARRAYS, self.inputs(draws))

    def observe(self, xp: Tensors, inputs: Inputs) -> None:
        inputs = inputs | {SURPLUS: name_surplus(self.market, inputs[SURPLUS])}
        logs, households, rows, _ = self._clearing.solve_tensors(xp, inputs)
        observe_households(
            self._effective, self.observed, logs, households, self.margins == "estimated"
        )
        if self.transfers is not None:
            observe_transfers(self.transfers, xp, inputs, rows)

    def inputs(
        self, draws: Draws, market: Market | None = None, given: Inputs | None = None
    ) -> Inputs:
        """The equilibrium's inputs at posterior draws, apart from any that are `given`.

        With a market, they are for its types and its people.
        """
        inputs = dict(given or {})
        unit = None
        for parameter in reversed(self.predictors):
            if parameter is GAP and self.unit_moves:
                unit = self.tastes.unit(inputs)
            grid = None if market is None else Grid(market, parameter.level)
            if parameter in inputs:
                continue
            if grid is not None and parameter in (MEN, WOMEN):
                inputs[parameter] = grid.array(getattr(market, parameter.name), parameter.name)
            else:
                inputs[parameter] = self.predictors[parameter].evaluate(draws, grid, unit)
        return {parameter: inputs[parameter] for parameter in self.predictors}

    def unknowns_at(self, draws: Draws) -> Draws:
        tastes = {p: self.predictors[p].evaluate(draws) for p in self.tastes.parameters}
        unit = self.tastes.unit(tastes) if self.unit_moves else None
        found: Draws = {}
        for parameter, predictor in self.predictors.items():
            found |= predictor.unknowns_at(draws, unit if parameter in (SURPLUS, GAP) else None)
        if self._width:
            found["surplus_coefficients"] /= self._width(ARRAYS, *tastes.values())
        return found

    def solve(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """The log households and the households, shape (..., markets, kinds of household)."""
        return self.problem(inputs).solve()

    def prepare_pointwise(self) -> None:
        _ = self.sample.batch_totals

    def pointwise(self, draws: Draws) -> np.ndarray:
        inputs = self.inputs(draws)
        problem = self.problem(inputs)
        batches = self.sample.by_batch(*problem.solve())
        if self.transfers is not None:
            cells = self.transfers.log_likelihood(ARRAYS, inputs, problem.rows)
            batches += self.transfers.by_batch(cells, batches.shape[1])
        return batches

    @property
    def fingerprint(self) -> str:
        held = np.flatnonzero(~self.observed)
        # Observed margins hold the households that are left out, so they predict them for free.
        margins = "-estimated" if self.margins == "estimated" else ""
        return self.market.fingerprint + "".join(f"-{position}" for position in held) + margins

    @property
    def specification(self) -> dict[str, Any]:
        values = {p: value for p, value in self._given.items() if p not in (MEN, WOMEN)}
        for parameter, value in list(values.items()):
            if is_fixed(value) and np.ndim(value):  # labelled arrays go in the order of the types
                values |= by_level({parameter: self.predictors[parameter].evaluate({})})
        surplus = self.predictors[SURPLUS]
        if isinstance(surplus, FromFormula) and surplus.flexible:
            values[SURPLUS] = surplus.flexible.saved
        return write_arguments(self._arguments, self.tastes, values)

    def replace(self, **changes: Any) -> Self:
        """A new model with some of the constructor's arguments changed."""
        rule = self.predictors[SURPLUS]
        if "market" in changes and isinstance(rule, FromFormula) and rule.flexible:
            # A loaded model has the terms that were chosen for its own market.
            changes = {"surplus": rule.flexible.written} | changes
        return super().replace(**changes)

    @classmethod
    def from_specification(cls, data: Market, specification: Mapping[str, Any], where: str) -> Self:
        known = list(inspect.signature(cls).parameters)[1:]
        return cls(data, **read_arguments(specification, known, where))

    def data_to_dataset(self) -> xr.Dataset:
        return self.market.to_dataset()

    data_from_dataset = staticmethod(Market.from_dataset)

    def sampling_error(self) -> SamplingError | None:
        if not (self.margins == "sampled" or self.sample.has_design):
            return None
        return TableError(self._effective, self.transfers, self.inputs, self.problem, self.margins)

    def replicate(self, draws: Iterable[Draws], rng: np.random.Generator) -> Iterator[Replication]:
        """Tables simulated at these chunks of draws, with their deviances."""
        meets_margins = self.margins != "estimated"
        return replicate(self.sample, self.inputs, self.solve, list(draws), meets_margins, rng)

    def against_saturated(self, point: Draws) -> TableFit:
        of_transfers = (TRANSFER_SD, GAP) if self.frontier.transferable else (TRANSFER_SD,)
        names = [k for p, r in self.predictors.items() if p not in of_transfers for k in r.unknowns]
        parameters = sum(math.prod(map(len, self.labels(name))) for name in names)
        logs, households = (rows[0] for rows in self.solve(self.inputs(point)))
        flags = self.margins != "estimated", self.transfers is not None
        return against_saturated(self.sample, logs, households, parameters, *flags)

    def misfit(self, draws: Iterable[Draws]) -> list[Note]:
        replications = self.replicate(draws, np.random.default_rng(0))
        return misfit_notes(replications, remedy(self.sample, self.predictors[SURPLUS]))

    def doubts(self, posterior: xr.Dataset) -> list[Note]:
        def typical(parameter: Parameter) -> np.ndarray:
            if parameter.name in posterior:
                return posterior[parameter.name].median(("chain", "draw")).to_numpy()
            return self.predictors[parameter].evaluate({})

        doubts = self.tastes.doubts({p: typical(p) for p in self.tastes.parameters})
        return doubts + note_absorbed_misfit(self.predictors[SURPLUS], posterior)

    @property
    def reveals_structure(self) -> bool:
        """Whether another frontier or other tastes would fit this table any worse."""
        freedom = Freedom.of(self.predictors[SURPLUS], self.market)
        is_one_table = self.transfers is None and count_populations(self.market, self.observed) == 1
        return not (freedom.in_each_market or (freedom.shared and is_one_table))

    @property
    def unlisted_rows(self) -> list[str]:
        surplus = self.predictors[SURPLUS]
        if not isinstance(surplus, FromFormula):
            return []
        added = [name for name in surplus.added_columns if name in surplus.linear.shared_names]
        return [f"surplus_coefficients[{name}]" for name in added]

    @property
    def unlisted_variables(self) -> list[str]:
        surplus = self.predictors[SURPLUS]
        return surplus.added_terms if isinstance(surplus, FromFormula) else []

    def __repr__(self) -> str:
        markets, X, Y = self.market.shape
        held = "" if self.hold_out is None else f", {self.hold_out} held out"
        title = (
            f"Matching model: {X} types of men, {Y} of women, {amount(markets, 'market')}{held}, "
            f"{self.sample_size:,.0f} sampled households"
        )
        parts = {
            "surplus": self.surplus,
            "gap": 0 if self.gap is None else self.gap,
            "frontier": self.frontier,
            "tastes": self.heterogeneity,
        }
        scales = self.tastes.parameters if self.unit_moves else ()
        first_release = self.prior_rules == "0.1"
        notes = [*self.notes, *([Note(WIDENED)] if self._width else [])]
        return describe_model(title, parts, self.predictors, scales, notes, first_release)


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise SpecificationError(f"{name} is {value!r}. {suggest(value, choices)}")
