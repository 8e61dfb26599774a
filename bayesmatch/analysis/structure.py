"""A model's structure is its frontier and its tastes. This says when the data determine it.

A frontier or a taste scale can stand in for terms that the surplus lacks. So it may improve the
predictions of a table, and still be no guide to how that table would respond to a change.
"""

from collections.abc import Hashable, Mapping

from bayesmatch.analysis.solved.sources import Anchored, Source, caveats
from bayesmatch.data.market import Market
from bayesmatch.economics.family import GAP, SURPLUS, Family, Parameter
from bayesmatch.estimators.resampled import SaturatedModel
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.freedom import Freedom
from bayesmatch.models.table.model import Model
from bayesmatch.notes import Note, with_code
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.predictors import OneNumber


def structure_of(source: Source) -> Hashable:
    """A key that is equal for sources of the same frontier and tastes, whatever their priors."""
    model = SaturatedModel.of(source) if isinstance(source, Market) else source.model
    if not isinstance(model, Model):
        return None
    gap = None if model.frontier.transferable else _form(model, GAP)
    return _family(model, model.frontier), tastes_of(model), gap


def tastes_of(model: Model) -> Hashable:
    """The same for the tastes alone, which set the unit of utility."""
    return _family(model, model.tastes)


def _family(model: Model, family: Family) -> Hashable:
    given = {parameter.argument for parameter in family.parameters}
    options = [(name, str(value)) for name, value in family.arguments.items() if name not in given]
    return (
        type(family).__name__,
        *options,
        *(_form(model, parameter) for parameter in family.parameters),
    )


def _form(model: Model, parameter: Parameter) -> Hashable:
    """A parameter's fixed values, or else its formula."""
    rule = model.predictors[parameter]
    if not rule.estimated:
        return rule.evaluate({}).tobytes()
    return "".join(rule.formula.split()) if isinstance(rule, FromFormula) else "1"


def estimated_structure(model: object) -> list[str]:
    """The names of the estimated parameters of a model's frontier and tastes."""
    if not isinstance(model, Model):
        return []
    parameters = (*model.frontier.parameters, *model.tastes.parameters)
    return [parameter.name for parameter in parameters if model.predictors[parameter].estimated]


def _undetermined(source: Source, notes: list[Note]) -> list[str]:
    """Those of its structure's parameters that these notes are about."""
    named = {row.partition("[")[0] for note in notes for row in note.parameters}
    own = [] if isinstance(source, Market) else [*estimated_structure(source.model), GAP.name]
    return [name for name in own if named & {name, f"{name}_coefficients", f"{name}_by_market"}]


def assumes_response(source: Source) -> bool:
    """Whether the source's response to a scenario is other than an estimate from the data."""
    if isinstance(source, Market) or not estimated_structure(source.model):
        return True
    if isinstance(source, Anchored):
        rules = source.model.predictors.values()
        has_prior = any(isinstance(rule, OneNumber) for rule in rules)
        return has_prior or source.like is None or assumes_response(source.like)
    if _undetermined(source, with_code(source.model.notes, "undetermined", "functional_form")):
        return True
    doubts = with_code(caveats(source), "undetermined", "rival_mode")
    return bool(with_code(caveats(source), "misfit") or _undetermined(source, doubts))


def determined_structure(source: Source) -> list[str]:
    """The parameters of the frontier and the tastes on whose estimates a response can rest."""
    if isinstance(source, Market) or assumes_response(source):
        return []
    return estimated_structure(source.model)


def obstacle_to_a_lead(
    fits: Mapping[str, Fit | PointEstimate], leader: str, other: str
) -> str | None:
    """Why the leader's predictions are no evidence for its structure over the other's, if so."""
    pair = fits[leader], fits[other]
    if structure_of(pair[0]) == structure_of(pair[1]):
        return None
    if pair[0].misfit:
        return f"{leader} misfits"
    if names := _undetermined(pair[0], with_code(caveats(pair[0]), "undetermined", "rival_mode")):
        return f"the data do not determine {' or '.join(names)} in {leader}"
    if not all(isinstance(fit.model, Model) and fit.model.reveals_structure for fit in pair):
        return "a free surplus fits these data under any of them"
    return None


def has_own_cells(fit: Fit) -> bool:
    """Whether each of several markets has a value of its own in every cell.

    Leaving out households then tests how well a model describes each market, and not how well it
    predicts one from the others.
    """
    model = fit.model
    return (
        isinstance(model, Model)
        and Freedom.of(model.predictors[SURPLUS], model.market).by_shrinkage
    )


def structure_notes(fits: Mapping[str, Fit]) -> list[Note]:
    """The notes of some fits that bear on their comparison, each behind its fit's name."""
    codes = ["misfit"]
    if len({structure_of(fit) for fit in fits.values()}) > 1:
        codes += ["undetermined", "functional_form", "rival_mode"]
    return [
        note.without_advice().prefixed(f"Under {name}: ")
        for name, fit in fits.items()
        for note in dict.fromkeys(with_code([*caveats(fit), *fit.model.notes], *codes))
    ]
