"""What a report says about each model: its estimates, and whether to trust them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bayesmatch.analysis.checks import check, prior_sensitivity
from bayesmatch.analysis.simulated.verdict import Check, CheckOfMatches
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.analysis.structure import estimated_structure
from bayesmatch.data.market import Market
from bayesmatch.estimators.nonparametric import nonparametric_surplus
from bayesmatch.fitting.point_estimate import FOR_A_MISFIT, PointEstimate
from bayesmatch.models.base import BayesianModel
from bayesmatch.models.fit import Fit
from bayesmatch.models.table.misfit import MISFIT_LEVEL
from bayesmatch.models.table.model import Model
from bayesmatch.notes import Note, with_code
from bayesmatch.reporting import plot, words
from bayesmatch.reporting.document import Block, Section
from bayesmatch.reporting.kinds import presentation
from bayesmatch.reporting.plot.estimates import exact_surplus
from bayesmatch.reporting.tables import check_table, surplus_table

_TOO_WELL = (
    "The check fails because the data fit too well for their stated sample size: they are smoother "
    "than such a sample would be. So the check could miss a misfit. If the counts are weighted "
    "totals, state the weights."
)
FROM_MARKETS = "differences between markets"
_RESTS_ON = {
    "undetermined": "priors and assumptions",
    "rival_mode": "priors and assumptions",
    "misfit": "a formula that misfits",
    "functional_form": "the formula alone",
}
_COLUMNS = {"mean": "Mean", "sd": "Sd", "estimate": "Estimate", "se": "Standard error"}
_COLUMNS |= {"ess_bulk": "Effective draws", "r_hat": "R-hat"}


@dataclass
class ModelSection(Section):
    """A model's section, with its verdicts.

    Attributes
    ----------
    converged, fits : bool or None
        None if it failed, or if nothing was checked.
    evidence : str
        On the fit, in a few words.
    undetermined : list of str
        The parameters that the data do not determine.
    estimates : DataFrame
        Those that can be read alone: the estimate, its error, the interval's ends, and whether it
        is ``watched``, as τ and the scales are.
    evidence_for : dict
        What the estimate of each watched variable rests on, in a few words.
    """

    name: str = ""
    is_posterior: bool = False
    converged: bool | None = None
    fits: bool | None = None
    evidence: str = "not checked"
    undetermined: list[str] = field(default_factory=list)
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    evidence_for: dict[str, str] = field(default_factory=dict)


def describe_model(
    name: str,
    model: BayesianModel | Market,
    estimate: Source | Exception,
    warnings: Sequence[str] = (),
) -> ModelSection:
    """A model, its estimates and checks or else its failure, and what estimating it warned of."""
    section = ModelSection(f"Model {name}", name=name, is_posterior=isinstance(estimate, Fit))
    if not isinstance(model, Market):
        # The notes follow the estimates, and advice on what to type in Python does not apply.
        text = repr(model).partition("\nNote: ")[0].partition("\nNext: ")[0]
        specification, _, priors = text.strip().partition("\n\n")
        section.verbatim(specification)
        if priors and not isinstance(estimate, PointEstimate):
            with section.folded("The priors"):
                section.verbatim(priors)
    if isinstance(estimate, Exception):
        section.fail(f"The fit of {name}", estimate)
    elif isinstance(estimate, Fit):
        _describe_fit(estimate, section)
    elif isinstance(estimate, PointEstimate):
        _describe_point(estimate, section)
    elif isinstance(estimate, Market):
        _describe_nonparametric(estimate, section)
    section.warn(*warnings)
    for block in [block for block in section.blocks if block.kind == "picture"][:1]:
        *image, caption = block.content
        section.cover = Block("picture", (*image, f"Under {name}. {caption}"))
    return section


def _describe_fit(fit: Fit, section: ModelSection) -> None:
    name, model = section.name, fit.model
    section.converged = fit.diagnostics.converged
    if section.converged:
        section.say(*fit.diagnostics.sentences)
    else:
        section.warn(" ".join(fit.diagnostics.sentences))
    summary = fit.summary()
    section.say("Posterior means, standard deviations and 90% intervals with equal tails:")
    _tabulate(summary, model.watched, section)
    notes = list(summary.notes)
    _weigh_evidence(model, notes, section)
    # The diagnostics are above, and a table's check says the same as its note, with more draws.
    said = ["not_converged", "misfit"] if isinstance(model, Model) else ["not_converged"]
    _annotate([note for note in notes if note.code not in said], section)

    estimates = fit.summary(list(model.variables)).rename_axis("parameter")
    with section.attempt(f"The prior sensitivity of {name}"):
        sensitivity = prior_sensitivity(fit)
        section.say(*sensitivity.heading)
        with section.folded("Sensitivity to the prior; above 0.05 is sensitive"):
            section.table(sensitivity)
        estimates = estimates.join(sensitivity[["prior", "likelihood"]].add_suffix("_sensitivity"))
    section.file("estimates", estimates, model=name)
    presentation(fit).illustrate(fit, name, section)
    if model.watched:
        with section.attempt(f"The plot of the priors of {name}"):
            section.picture(
                plot.prior_posterior(fit),
                "Where prior and posterior are alike, the data say little.",
            )
    with section.attempt(f"The predictive check of {name}"):
        _describe_check(check(fit), section)


def _describe_check(found: Check, section: ModelSection) -> None:
    figures, *verdict = found.sentences
    section.say(f"Predictive check. {figures}")
    of_table = not isinstance(found, CheckOfMatches)
    if found.misfits or section.fits is None:  # a misfit that the summary found still stands
        section.fits, section.evidence = not found.misfits, f"p = {found.p_value:.3f}"
    if found.misfits:
        section.evidence = f"misfit, {section.evidence}"
        section.warn(" ".join(verdict))
    elif of_table and found.p_value > 1 - MISFIT_LEVEL:
        section.fits, section.evidence = False, f"too well, {section.evidence}"
        section.warn(_TOO_WELL)
    else:
        section.say(*verdict)
    if isinstance(found, CheckOfMatches):
        with section.folded("Each table that was checked"):
            section.table(found.tables)
    else:
        section.file("fitted", check_table(found), model=section.name)
    section.picture(
        plot.fitted(found),
        "Grey bars are 90% predictive intervals. Under a model that fits, nine points in ten lie "
        "on their bars, and the data's deviance lies among the simulated ones.",
    )
    section.picture(
        plot.residuals(found),
        "Red is more than the model expects. Under a model that fits, few residuals are beyond ±2 "
        "and the colours show no pattern.",
    )


def _describe_point(estimate: PointEstimate, section: ModelSection) -> None:
    summary, section.converged = estimate.summary(), estimate.converged
    section.say(*summary.heading)
    test = estimate.test or estimate.deviance_test
    if test is not None:
        section.fits, section.evidence = not test.rejects, f"p = {test.p_value:.3f}"
        if not section.fits:
            section.warn(f"{test} So its intervals may be too narrow. {FOR_A_MISFIT}")
    elif estimate.misfit and isinstance(estimate.model, Model):
        section.fits, section.evidence = False, "a huge G², with no p-value"
        section.warn(*estimate.misfit)
    section.say("Estimates, standard errors and 90% intervals:")
    _tabulate(summary, estimate.model.watched, section)
    _weigh_evidence(estimate.model, estimate.notes, section)
    _annotate(estimate.remarks, section)
    keys = {"model": section.name, "method": estimate.method}
    section.file("point_estimates", summary.rename_axis("parameter"), **keys)


def _describe_nonparametric(market: Market, section: ModelSection) -> None:
    section.converged, section.evidence = True, "exactly, by construction"
    section.say(
        "The nonparametric surplus: under TU and logit, the one that fits every cell exactly. "
        "Its intervals come from resampling the table."
    )
    if not market.has_singles:
        section.say("Without singles it is known only up to terms in one partner's attributes.")
        return
    with section.attempt(f"The nonparametric surplus of {section.name}"):
        found = nonparametric_surplus(market)
        section.file("surplus", surplus_table(found), model=section.name)
        section.picture(
            exact_surplus(found),
            "What each kind of couple gains together over staying single. Grey cells are empty.",
        )


def _tabulate(summary: pd.DataFrame, watched: Mapping[str, str], section: ModelSection) -> None:
    """Add the estimates: as the library names them in the text, and in words on the page."""
    with section.text_only():
        section.table(summary)
    bases = summary.index.isin(words.of_bases(summary.index))
    worded = summary.rename(index=words.parameter)
    with section.page_only():
        if not bases.all():
            section.table(worded[~bases], _COLUMNS)
        if bases.any():
            with section.folded(f"{bases.sum():,} coefficients of bases and surfaces"):
                section.table(worded[bases], _COLUMNS)
        for name, link in watched.items():
            if link != "identity" and summary.index.str.startswith(f"{name}_coefficients").any():
                label = words.inside(words.parameter(name))
                section.say(f"The terms of {label} are on the {link} scale.")
    own = summary[~bases].iloc[:, :4].set_axis(["estimate", "error", "5%", "95%"], axis=1)
    section.estimates = own.assign(watched=[words.split(row)[0] in watched for row in own.index])


def _annotate(notes: Sequence[Note], section: ModelSection) -> None:
    """Add the notes of an estimate: as warnings, as findings, or in its section alone."""
    for note in notes:
        if note.code == "misfit":
            section.fits, section.evidence = False, "misfit"
        if note.code == "undetermined":
            section.undetermined += note.parameters
        if note.severity == "warning":
            section.warn(note)
            continue
        is_for_python = note.code == "unlisted"
        section.blocks.append(
            Block("text", f"Note: {note}", only="text" if is_for_python else None)
        )
        if note.severity == "caution":
            section.findings.append(Block("text", f"Under {section.name}: {note.finding}"))


def _weigh_evidence(model: object, notes: Sequence[Note], section: ModelSection) -> None:
    """Record what each estimate of the frontier and of the tastes rests on."""
    for name in estimated_structure(model):
        own = [note for note in notes if name in note.parameters or note.code == "misfit"]
        reasons = (text for code, text in _RESTS_ON.items() if with_code(own, code))
        has_transfers = isinstance(model, Model) and model.transfers is not None
        section.evidence_for[name] = next(
            reasons, "the transfers" if has_transfers else FROM_MARKETS
        )
