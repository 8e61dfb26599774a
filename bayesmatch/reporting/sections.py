"""What a report says about all the models together: their ranking, diagnostics and provenance."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from bayesmatch.analysis.averaging import merge_notes
from bayesmatch.analysis.comparison import compare
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.analysis.structure import obstacle_to_a_lead
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.notes import RESPONSES, VERDICTS, Note
from bayesmatch.reporting import plot
from bayesmatch.reporting.document import Block, Section
from bayesmatch.reporting.kinds import presentation

Results = Mapping[str, Source | Exception]
"""Each model's estimate, or the reason that it has none."""
Arguments = Mapping[str, Any]
"""The keyword arguments of an analysis."""
AnySection = TypeVar("AnySection", bound=Section)
Fitted = TypeVar("Fitted", Fit, PointEstimate)
TABLES = (
    "estimates",
    "point_estimates",
    "surplus",
    "diagnostics",
    "fitted",
    "saliency",
    "rank_tests",
    "comparison",
    "criteria",
    "measures",
    "elasticities",
    "left_out",
    "counterfactual_totals",
    "counterfactual_details",
    "counterfactual_models",
    "robustness",
)
"""The names under which sections file their tables."""
_DRAWS = 250  # of each chain: enough for 90% intervals
_RANKING = {
    "elpd": "Log predictive density (elpd)",
    "se": "Its standard error",
    "p": "Effective parameters",
    "elpd_diff": "Less the best",
    "dse": "Standard error of that",
    "weight": "Stacking weight",
    "pareto_k": "Pareto k",
}
_DIAGNOSTICS = {
    "status": "Status",
    "r_hat": "Largest R-hat",
    "ess_bulk": "Fewest effective draws",
    "divergences": "Divergences",
    "failed_solves": "Failed solves",
}
_CRITERIA = {"loglik": "Log likelihood", "parameters": "Parameters", "aic": "AIC", "bic": "BIC"}


def of_kind(results: Results, kind: type[Fitted]) -> dict[str, Fitted]:
    """The fits, or the point estimates."""
    return {name: result for name, result in results.items() if isinstance(result, kind)}


def finished(results: Results, section: Section) -> Iterator[tuple[str, Source]]:
    """Each estimate that was made. The section says in its turn that any other failed."""
    for model, result in results.items():
        if isinstance(result, Exception):
            section.say(f"Under {model}: no result, since its fit failed.")
        else:
            yield model, result


def in_order(models: Collection[str], preferred: Sequence[str]) -> list[str]:
    """These models, with any that are `preferred` first and in that order."""
    return [name for name in dict.fromkeys([*preferred, *models]) if name in models]


def has_converged(estimate: Source) -> bool:
    """Whether the sampler or the search converged. A market needs neither."""
    if isinstance(estimate, Fit):
        return estimate.diagnostics.converged
    return not isinstance(estimate, PointEstimate) or estimate.converged


def with_draws(arguments: Arguments, estimate: Source) -> Arguments:
    """An analysis's arguments, with a number of a fit's draws unless they have one."""
    return {"draws": _DRAWS, **arguments} if isinstance(estimate, Fit) else arguments


def add_notes(notes: Mapping[str, Sequence[Note]], section: Section) -> None:
    """Add the models' notes on a result. A doubt is a warning, so that the findings have it.

    The page leaves out those that a model's own section warns of.
    """
    for note in merge_notes(notes):
        if note.code in VERDICTS:
            section.blocks.append(Block("text", f"Note: {note}", only="text"))
        elif note.severity == "info" or note.code in RESPONSES:  # which have their own finding
            section.say(f"Note: {note}")
        else:
            section.warn(note)


class Lead(NamedTuple):
    """A best model's verdict, whether its lead is clear, and whether stacking weights apply."""

    sentence: str
    is_clear: bool
    has_weights: bool = False


@dataclass
class ComparisonSection(Section):
    """The comparison, with a verdict under the name of each sample's best model."""

    leads: dict[str, Lead] = field(default_factory=dict)


def describe_comparison(results: Results) -> ComparisonSection:
    """The ranking of the fits of each sample, and that of its point estimates."""
    section, fits = ComparisonSection("Comparison"), of_kind(results, Fit)
    if len(fits) > 1:
        section.say(
            "Leave-one-out cross-validation over the sample. elpd is the expected log predictive "
            "density of a new sample, so higher is better. The stacking weights are those of the "
            "mixture of models that predicts best. Pareto k should be below 0.7."
        )
        for group in _by_sample(fits):
            if len(group) == 1:
                section.conclude(
                    f"{next(iter(group))} is not ranked: no other fit has the same sample."
                )
                continue
            with section.attempt(f"The comparison of {', '.join(group)}"):
                _cross_validate(group, section)
    for estimates in _by_sample(of_kind(results, PointEstimate)):
        _compare_criteria(estimates, section)
    return section


def _by_sample(results: Mapping[str, Fitted]) -> list[dict[str, Fitted]]:
    samples: dict[str, dict[str, Fitted]] = {}
    for name, result in results.items():
        samples.setdefault(result.model.fingerprint, {})[name] = result  # type: ignore[attr-defined]
    return list(samples.values())


def _cross_validate(fits: Mapping[str, Fit], section: ComparisonSection) -> None:
    table = compare(fits)
    section.leads[table.index[0]] = Lead(
        table.heading[0], table.clear_lead, not table.against_stacking
    )
    section.conclude(table.heading[0])
    section.say(*table.heading[1:])
    with section.text_only():
        section.table(table)
    with section.page_only():
        section.table(table[list(_RANKING)].rename_axis("Model"), _RANKING)
    section.file("comparison", table.rename_axis("model").assign(best=table.index[0]))
    section.picture(
        plot.comparison(table),
        "A model whose thin line reaches zero is not clearly worse than the best.",
    )
    compare_further = presentation(fits[table.index[0]]).compare
    if compare_further:
        compare_further(fits, section)


def _compare_criteria(estimates: Mapping[str, PointEstimate], section: ComparisonSection) -> None:
    rows = [{key: getattr(own, key) for key in _CRITERIA} for own in estimates.values()]
    table = pd.DataFrame(rows, pd.Index(list(estimates), name="model"))
    table = table.sort_values("bic", kind="stable")
    if len(table) > 1:
        (best, second), lead = table.index[:2], table["bic"].diff().iloc[1]
        verdict = f"Of the point estimates, {best} has the lowest BIC: {lead:,.1f} below {second}"
        obstacle = obstacle_to_a_lead(estimates, best, second)
        if lead < 2:
            verdict += ", too little to separate them"
        elif obstacle:
            verdict += f", but that is no evidence for its frontier or tastes, since {obstacle}"
        section.conclude(f"{verdict}.")
        section.leads[best] = Lead(f"{verdict}.", lead >= 2 and not obstacle)
    section.table(table.rename_axis("Model"), _CRITERIA)
    section.file("criteria", table.assign(best=table.index[0]))


def describe_diagnostics(results: Results, others: Sequence[Section]) -> Section:
    """Each model's status. The text also gathers the other sections' failures and warnings."""
    section = Section("Diagnostics")
    rows: dict[str, dict[str, object]] = {}
    for name, result in results.items():
        rows[name] = {"status": "FAILED"}
        if not isinstance(result, Exception):
            rows[name] = {"status": "converged" if has_converged(result) else "NOT CONVERGED"}
        if isinstance(result, Fit):
            found = result.diagnostics
            rows[name] |= {
                "r_hat": found.r_hat,
                "ess_bulk": found.ess,
                "divergences": found.divergences,
                "failed_solves": found.failed_solves,
            } | result.settings
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), dtype=object)
    section.file("diagnostics", table)
    section.table(table.iloc[:, :5].rename_axis("Model"), _DIAGNOSTICS)
    with section.text_only():
        section.blocks += [b for other in others for b in other.blocks if b.kind == "failure"]
        for other in others:
            section.warn(*(f"{other.title}: {text}" for text in other.flagged("warning")))
    return section


def describe_provenance(fits: Mapping[str, Fit], source: str) -> Section:
    """The settings, seeds and versions behind each fit, and the study file."""
    section = Section("Seeds, versions and the study file")
    columns = {
        name: fit.settings
        | {"sampling time, s": round(float(fit.posterior.attrs["sampling_time"]), 1)}
        | json.loads(fit.posterior.attrs["versions"])
        for name, fit in fits.items()
    }
    if columns:
        section.table(pd.DataFrame(columns, dtype=object))
    with section.folded("The study file"):
        section.verbatim(source)
    return section
