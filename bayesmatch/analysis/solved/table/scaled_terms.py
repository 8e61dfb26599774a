"""A scenario's factors on single terms, or on a function's parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, SURPLUS, WOMEN, Parameter, as_floats
from bayesmatch.errors import NotIdentifiedError, SpecificationError, suggest
from bayesmatch.models.table.model import Inputs, Model
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Draws
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.selection import Selection, columns_of, select


@dataclass(frozen=True)
class ScaledTerms:
    """Factors on posterior variables, the `parameters` that those make up, and notes on them."""

    factors: dict[str, np.ndarray] = field(default_factory=dict)
    parameters: list[Parameter] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def read(cls, model: Model, given: Mapping[str, object], kept: Collection[Parameter]) -> Self:
        """From those keys of ``scale_parameters`` that do not name one of the `kept` parameters."""
        found, whole = cls(), [p.name for p in kept if p not in (MEN, WOMEN)]
        for key, value in given.items():
            if key in whole:
                continue
            rules = {p: rule for p, rule in model.predictors.items() if p in kept}
            selections = {p: select(rule, str(key)) for p, rule in rules.items()}
            parameter = next((p for p, selection in selections.items() if selection), None)
            if parameter is None:
                keys = [name for p, rule in rules.items() for name, _ in rule.describe()]
                known = dict.fromkeys([*whole, *(k for k in keys if k not in ("men", "women"))])
                raise SpecificationError(f"scale_parameters has {key!r}. {suggest(key, known)}")
            factor, rule = _one_number(key, value), rules[parameter]
            for variable, mask in selections[parameter].items():
                earlier = found.factors.get(variable, 1.0)
                found.factors[variable] = earlier * np.where(mask, factor, 1.0)
            if parameter not in found.parameters:
                found.parameters.append(parameter)
            if isinstance(rule, FromFormula):
                found.notes.extend(_what_stays(rule, key, selections[parameter], given))
                found.notes.extend(_note_reference(rule, key, model.market))
        for parameter in found.parameters:
            if isinstance(rule := model.predictors[parameter], FromFormula):
                _check_overlaps(rule, {k: v for k, v in given.items() if k not in whole})
        return found

    def scale(self, draws: Draws) -> Draws:
        """The draws times the factors, without any variable that the others then contradict."""
        stale = {parameter.name for parameter in self.parameters}
        return {k: v * self.factors.get(k, 1.0) for k, v in draws.items() if k not in stale}

    def apply(self, model: Model, draws: Draws, market: Market | None, estimated: Inputs) -> Inputs:
        """The inputs with the terms scaled. No other input follows, as a surplus would its unit."""
        inputs, scaled = dict(estimated), self.scale(draws)
        for parameter in self.parameters:
            others = {p: value for p, value in estimated.items() if p is not parameter}
            with np.errstate(all="ignore"):
                value = model.inputs(scaled, market, others)[parameter]
            inputs[parameter] = parameter.check(value)
        return inputs


def _one_number(key: str, value: object) -> float:
    name = f"scale_parameters[{key!r}]"
    factor = np.nan if isinstance(value, str | Mapping) else as_floats(value, name)
    if np.ndim(factor) or not np.isfinite(factor):
        raise SpecificationError(
            f"{name} is {value!r:.60}. Give one finite number, such as 0 to switch the term off."
        )
    return float(factor)


def _check_overlaps(rule: FromFormula, given: Mapping[str, object]) -> None:
    """Refuse to scale one of two terms that share a pattern, as neither has a share of its own."""
    basis, factors = rule.linear.basis, dict.fromkeys(rule.linear.basis.names, 1.0)
    for key, value in given.items():
        for name in columns_of(rule, str(key)):
            factors[name] *= _one_number(key, value)
    for group in rule.linear.overlaps():
        if len({factors[name] for name in group}) > 1:
            terms = dict.fromkeys(basis.term_name(basis.names.index(name)) for name in group)
            raise NotIdentifiedError(
                f"In {rule.parameter.name}, {' and '.join(terms)} overlap, so the data do not say "
                "how much of what they share belongs to each. To scale one alone, fit a formula "
                "in which no other term can stand in for it."
            )


def _note_reference(rule: FromFormula, key: str, market: Market) -> list[Note]:
    """A note if the term is measured from a base level that the matching does not ignore."""
    basis, linear = rule.linear.basis, rule.linear
    kept = {*linear.own_names, *linear.shared_names}
    places = [basis.names.index(name) for name in columns_of(rule, key) if name in kept]
    contrasts = [k for k in places if "[T." in basis.names[k]]
    is_association = not market.has_singles and rule.parameter is SURPLUS
    if any(not is_association or "market" in basis.column_dims[k] for k in contrasts):
        finding = (
            f"{key} is measured from a base level, so at 0 every level is treated as that one."
        )
        details = "Another base, as from order=, would give another scenario."
        return [Note(finding, "assumption", details)]
    return []


def _what_stays(
    rule: FromFormula, key: str, selection: Selection, given: Collection[str]
) -> list[Note]:
    """Notes on the other terms that may hold some of what this one describes."""
    basis, names = rule.linear.basis, columns_of(rule, key)
    if not names:
        wrappers = {term.term.wrapper for term in rule.shrunk if term.name in selection}
        if wrappers <= {"pooled", "random_walk"}:
            advice = "To scale the whole term, name what is inside the brackets."
            return [Note(f"{key} is only the differences between markets.", "assumption", advice)]
        return []
    everything = [select(rule, str(other)) for other in given]
    scaled = {name for other in given for name in columns_of(rule, str(other))}
    kept = {*rule.linear.own_names, *rule.linear.shared_names}
    factors = set(basis.terms[basis.names.index(names[0])].factors)
    staying = [
        str(term)
        for name, term in zip(basis.names, basis.terms, strict=True)
        if name in kept - scaled and factors < set(term.factors)
    ]
    staying += [
        term.term.text
        for term in rule.shrunk
        if term.term.surface and not any(term.name in one for one in everything)
    ]
    if not staying:
        return []
    finding = (
        f"{key} is scaled, and {', '.join(dict.fromkeys(staying))} is not, though it may hold "
        "part of the same pattern."
    )
    return [Note(finding, "assumption")]
