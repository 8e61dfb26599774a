"""The findings: a screen of what a study found, and of every reason to doubt it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bayesmatch.reporting import words
from bayesmatch.reporting.document import Block, Headline, Section
from bayesmatch.reporting.models import ModelSection
from bayesmatch.reporting.sections import ComparisonSection, Lead

_MOST_VALUES, _MOST_COEFFICIENTS = 3, 6


@dataclass(frozen=True)
class Findings:
    """What the command prints, and what the page opens with.

    Attributes
    ----------
    blocks : list of Block
        The verdicts, estimates and effects, and then the warnings and failures.
    headlines : list of Headline
        The page's first few lines.
    cover : Block or None
        The picture beside them.
    """

    blocks: list[Block]
    headlines: list[Headline]
    cover: Block | None


def to_text(blocks: Sequence[Block]) -> str:
    """Findings as text, with a blank line only before each heading."""
    return "\n".join(f"\n{block}" if block.kind == "heading" else str(block) for block in blocks)


def best_first(models: Sequence[ModelSection], comparison: Section) -> list[ModelSection]:
    """The models that gave a result, in the order in which to trust them.

    Those that converged come first, and among them those that no check rejects. Then posteriors
    come before point estimates, each in the order of their comparison.
    """
    order = [*_filed(comparison, "comparison").index, *_filed(comparison, "criteria").index]

    def place(model: ModelSection) -> tuple[bool, bool, bool, int]:
        rank = [*order, model.name].index(model.name)
        return not model.converged, model.fits is False, not model.is_posterior, rank

    return sorted((model for model in models if model.converged is not None), key=place)


def gather(
    data: Section,
    models: Sequence[ModelSection],
    comparison: ComparisonSection,
    others: Sequence[Section],
) -> Findings:
    """The findings of these sections. The data's own come before them, with its warnings."""
    ranking, ranked = _filed(comparison, "comparison"), best_first(models, comparison)
    blocks = [Block("heading", "Models"), Block("words", _verdicts(models, ranking, comparison))]
    blocks += comparison.findings
    if not (estimates := _estimates(models, ranked)).empty:
        blocks += [Block("heading", "Estimates"), Block("words", estimates)]
    blocks += [block for section in (*models, *others) for block in section.findings]
    if flagged := _flagged([*models, comparison, *others]):
        blocks += [Block("heading", "Read with care"), *flagged]

    main = next((section for section in others if section.headline), None)
    headlines = [
        _trouble(data, models, flagged),
        _best(ranked[0], comparison) if ranked else None,
        _transferability(ranked),
        main.headline if main else None,
    ]
    cover = main.cover if main and main.cover else ranked[0].cover if ranked else None
    return Findings(blocks, list(filter(None, headlines)), cover)


def _filed(section: Section, name: str) -> pd.DataFrame:
    """The section's tables of this name, by model."""
    tables = [table.set_index("model") for own, table in section.tables if own == name]
    return pd.concat(tables) if tables else pd.DataFrame()


def _verdicts(
    models: Sequence[ModelSection], ranking: pd.DataFrame, comparison: ComparisonSection
) -> pd.DataFrame:
    rows = []
    for model in models:
        row = {"Converged": "FAILED"}
        if model.converged is not None:
            undetermined = ", ".join(
                dict.fromkeys(words.split(row)[0] for row in model.undetermined)
            )
            verdict = {True: "yes, ", False: "NO, ", None: ""}[model.fits]
            row = {
                "Converged": "yes" if model.converged else "NOT CONVERGED",
                "Fits the data": verdict + model.evidence,
                "Undetermined": undetermined.replace("sigma_men, sigma_women", "taste scales")
                or "nothing",
            }
        if model.name in ranking.index:
            own = ranking.loc[model.name]
            behind = f"{own['elpd_diff']:z,.1f} ± {own['dse']:,.1f}"
            row["Prediction, log points"] = "best" if own["best"] == model.name else behind
            if comparison.leads[own["best"]].has_weights:
                row["Weight"] = f"{own['weight']:.2f}"
        rows.append(row)
    return pd.DataFrame(rows, pd.Index([model.name for model in models], name="Model")).fillna("")


def _estimates(models: Sequence[ModelSection], ranked: Sequence[ModelSection]) -> pd.DataFrame:
    """Every model's τ, scales and their like, and the clearest coefficients of the best one."""
    described = [model for model in ranked if not model.estimates.empty]
    parts = {}
    for model in models:
        if model.estimates.empty:
            continue
        own = model.estimates
        watched = own[own["watched"]]
        names = watched.index.map(lambda row: words.split(row)[0])
        chosen = [_extremes(values) for _, values in watched.groupby(names, sort=False)]
        if model is described[0]:
            # The terms of τ or of a scale are on its link, and its own values are here already.
            repeated = own.index.str.startswith(tuple(f"{name}_" for name in names))
            chosen.append(_clearest(own[~own["watched"] & ~repeated]))
        if chosen:
            parts[model.name] = pd.concat(chosen)
    evidence = {model.name: model.evidence_for for model in models}
    rows = [
        (words.parameter(row), name, cell, evidence[name].get(words.split(row)[0], ""))
        for name, part in parts.items()
        for row, cell in words.intervals(part, "estimate", scaled=False).items()
    ]
    columns = ["Parameter", "Model", "Estimate (90% interval)", "Rests on"]
    table = pd.DataFrame(rows, columns=columns).set_index("Parameter")
    return table if any(evidence.values()) else table.drop(columns="Rests on")


def _extremes(values: pd.DataFrame) -> pd.DataFrame:
    """A short variable whole, or else its lowest and its highest value."""
    if len(values) <= _MOST_VALUES:
        return values
    ends = {values["estimate"].idxmin(): "lowest", values["estimate"].idxmax(): "highest"}
    return values.loc[list(ends)].rename(lambda row: row.replace("[", f"[{ends[row]}, at ", 1))


def _clearest(values: pd.DataFrame) -> pd.DataFrame:
    """The coefficients that are the most errors from zero, in their own order."""
    values = values[~values.index.str.contains(r"Intercept\]$|_sd$|^mean_wage$|^r_squared$")]
    clearness = (values["estimate"] / values["error"]).abs()
    return values[values.index.isin(clearness.nlargest(_MOST_COEFFICIENTS).index)]


def _flagged(sections: Sequence[Section]) -> list[Block]:
    """Every failure, and every warning once, behind the titles of the sections that have it."""
    blocks = [block for section in sections for block in section.blocks if block.kind == "failure"]
    titles: dict[str, list[str]] = {}
    for section in sections:
        for text in section.flagged("warning"):
            titles.setdefault(text, []).append(section.title)
    blocks += [Block("warning", f"{words.joined(own)}: {text}") for text, own in titles.items()]
    return [Block(block.kind, block.content) for block in blocks]


def _trouble(
    data: Section, models: Sequence[ModelSection], flagged: Sequence[Block]
) -> Headline | None:
    """What could make the other headlines wrong."""
    found = []
    for state, text in ((None, "FAILED"), (False, "did NOT converge")):
        if names := [model.name for model in models if model.converged is state]:
            found.append(f"{words.joined(names)} {text}")
    failures = sum(block.kind == "failure" for block in (*flagged, *data.blocks))
    if failures > sum(model.converged is None for model in models):
        found.append("part of the analysis FAILED")
    rejected = [model.name for model in models if model.fits is False]
    unchecked = [model for model in models if model.converged and model.fits is None]
    if rejected and unchecked and not any(model.fits for model in models):
        found.append(f"{words.joined(rejected)} FAILED a check that the others did not have")
    if data.flagged("warning"):
        found.append("the data drew a warning")
    return Headline("Caution", "; ".join(found), "The details are below.", True) if found else None


def _best(model: ModelSection, comparison: ComparisonSection) -> Headline:
    verdict = {True: "fits the data", False: "FAILS its check", None: ""}[model.fits]
    result = f"{model.name}, which {verdict} ({model.evidence})"
    if not verdict:
        result = f"{model.name} (fit to the data: {model.evidence})"
    detail, is_clear, _ = comparison.leads.get(model.name, Lead("", False))
    label = "Best model" if is_clear else "Leading model, with no clear lead" if detail else "Model"
    return Headline(label, result, detail, model.fits is False)


def _transferability(ranked: Sequence[ModelSection]) -> Headline | None:
    """τ under the best model that estimates it."""
    for model in ranked:
        rows = [row for row in model.estimates.index if words.split(row)[0] == "tau"]
        if not rows or not (model.converged or model.is_posterior):
            continue
        cells = words.intervals(
            model.estimates.loc[rows].sort_values("estimate"), "estimate", False
        )
        low, high = cells.iloc[0], cells.iloc[-1]
        value = low if low == high else f"From {low} to {high}"
        detail = "With its 90% interval. The smaller τ is, the costlier are transfers."
        if "tau" in model.undetermined:
            detail += " The data alone do not determine it, so it rests on the priors."
        elif "tau" in model.evidence_for:
            detail += f" It rests on {model.evidence_for['tau']}."
        return Headline("Transferability τ (tau)", f"{value}, under {model.name}", detail)
    return None
