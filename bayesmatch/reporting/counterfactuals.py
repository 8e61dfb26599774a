"""What a report says about one counterfactual: a table and a plot across the models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
import xarray as xr

from bayesmatch.analysis import averaging
from bayesmatch.analysis.arguments import as_list
from bayesmatch.analysis.averaging import AVERAGE
from bayesmatch.analysis.counterfactual import (
    Averaged,
    Counterfactual,
    counterfactual,
    names_in,
    one_response,
)
from bayesmatch.analysis.grouping import By
from bayesmatch.analysis.solved.kinds import model_of
from bayesmatch.analysis.solved.sources import Source
from bayesmatch.analysis.structure import assumes_response, estimated_structure
from bayesmatch.errors import SpecificationError
from bayesmatch.notes import Note, with_code
from bayesmatch.reporting import words
from bayesmatch.reporting.document import Block, Headline, Section, picture
from bayesmatch.reporting.kinds import presentation
from bayesmatch.reporting.plot.effects import Effects, across_models, default_outcomes
from bayesmatch.reporting.robustness import add_robustness
from bayesmatch.reporting.sections import (
    Arguments,
    Results,
    add_notes,
    finished,
    has_converged,
    in_order,
    with_draws,
)
from bayesmatch.reporting.tables import counterfactual_table
from bayesmatch.summaries import ROUNDING, SAMPLE_DIMS

_MAIN = ("couples", "marriage_rate_men", "marriage_rate_women", "correlation", "wage_sd")
_MOST_EFFECTS, _MOST_ENTRIES = 3, 2
_SLIGHT = 0.05  # a share of the average that needs no caution
_MOST_CELLS = 2500
_COVER = "marriage_rate_women"
_ALL_MARKETS = "market == market"
_ESTIMATED = {"sigma": "taste scale", "exponent": "exponents", "ltu": "slope"}
_NO_CHANGE = "The scenario changes no total."
_DISAGREE = "Some of these intervals do not overlap, so the choice of model matters."


@dataclass(frozen=True)
class _Solved:
    """The scenario under one model: in all, by any groups, and what the plot shows."""

    estimate: Source
    totals: Counterfactual
    groups: Counterfactual | None
    effects: Effects


class _Weights(NamedTuple):
    shares: dict[str, float]
    doubts: list[Note]


def describe_counterfactual(
    name: str, arguments: Arguments, results: Results, preferred: Sequence[str] = ()
) -> Section:
    """One scenario, given by the arguments of `counterfactual`, under each of these models.

    If they have no average, the headline is that of the first model in `preferred`.
    """
    section, solved = Section(f"Counterfactual {name}"), {}
    own = {key: value for key, value in arguments.items() if key not in ("weights", "robustness")}
    for model, estimate in finished(results, section):
        with section.attempt(f"The counterfactual {name} under {model}"):
            keys = {"counterfactual": name, "model": model}
            solved[model] = _solve(estimate, with_draws(own, estimate), keys, section)
    if solved:
        with section.attempt(f"The table and the plot of the counterfactual {name}"):
            weights = _weigh(solved, arguments.get("weights"), section)
            if weights:
                _average(name, solved, weights, section)
            _present(solved, weights, section)
            _conclude(name, solved, weights, arguments.get("by"), preferred, section)
    if solved and arguments.get("robustness"):
        with section.attempt(f"The robustness of the counterfactual {name}"):
            estimates = {model: one.estimate for model, one in solved.items()}
            leader = in_order(estimates, preferred)[0]
            add_robustness(name, estimates, leader, arguments["robustness"], own, section)
    return section


def _solve(
    estimate: Source, arguments: Arguments, keys: dict[str, str], section: Section
) -> _Solved:
    """File one model's results, and put its totals in the text."""
    model, by_type = keys["model"], presentation(estimate).by_type
    totals = details = counterfactual(estimate, **{**arguments, "by": ()})
    summary = totals.summary()
    with section.text_only():
        section.say(f"Under {model}, in all, from {totals.worlds[0].count:,} draws:")
        section.table(summary)
    if not has_converged(estimate):
        section.warn(f"The fit of {model} did not converge, so these are not reliable.")
    section.file("counterfactual_totals", counterfactual_table(totals), **keys)

    groups = None
    if arguments.get("by"):
        details = groups = totals.by(arguments["by"])
    elif by_type:
        names = arguments.get("var_names") or by_type(totals, section)
        details = counterfactual(estimate, **{**arguments, "var_names": names})
    section.file("counterfactual_details", counterfactual_table(details), **keys)
    known = names_in(details)
    if groups:  # a property of the couple divides no one side's outcomes
        known = [k for k in known if {*groups.baseline[k].dims} - {*SAMPLE_DIMS, "market"}] or known
    drawn = arguments.get("var_names") or default_outcomes(known)
    return _Solved(estimate, totals, groups, Effects.of(details, drawn))


def _weigh(
    solved: Mapping[str, _Solved], given: Mapping[str, float] | None, section: Section
) -> _Weights | None:
    """The models' shares in their average, if they have one."""
    if len(solved) == 1:
        return None
    if missing := [model for model in given or () if model not in solved]:
        section.say(f"No average, since there is no result under {' or '.join(missing)}.")
        return None
    try:
        averaging.check_same_types({k: own.totals.worlds[0] for k, own in solved.items()})
        return _Weights(*averaging.weigh({k: own.estimate for k, own in solved.items()}, given))
    except SpecificationError as error:
        # A study may well hold models of different samples, and each one's results stand.
        section.say(f"No average. {error}")
        return None


def _average(name: str, solved: Mapping[str, _Solved], weights: _Weights, section: Section) -> None:
    """File each model's totals with their average, and put them side by side in the text."""
    models = {model: own.totals for model, own in solved.items()}
    result = Averaged(models, *weights)
    summary, tables = result.summary(), {model: own.summary() for model, own in models.items()}
    notes = with_code(summary.notes, "models_disagree", "omitted")
    with section.text_only():
        section.say(f"{summary.heading[-1]} In all:")
        section.table(summary)
        section.say("The 90% interval of each change, by model:")
        section.table(summary.intervals)
        section.say(*(f"Note: {note}" for note in notes))

    overlap = averaging.overlapping(list(map(result.comparable_rows, tables.values())), 0.9)
    tables[AVERAGE] = summary
    for model, own in (models | {AVERAGE: result}).items():
        table = counterfactual_table(own).assign(
            weight=weights.shares.get(model, 1.0),
            intervals_overlap=overlap.reindex(tables[model].index).to_numpy(),
        )
        section.file("counterfactual_models", table, counterfactual=name, model=model)


def _summaries(
    models: dict[str, Counterfactual], weights: _Weights | None
) -> dict[str, pd.DataFrame]:
    """Each model's summary and any average's, without the rows that change under none."""
    has_singles = all(own.worlds[0].has_singles for own in models.values())
    if weights:
        models = models | {AVERAGE: Averaged(models, *weights)}
    tables = {k: words.naming_markets(own.summary(), own.baseline) for k, own in models.items()}
    changes = pd.concat(tables.values())[["change", "5%", "95%"]].fillna(0)
    if not has_singles:  # the surplus is then known only up to each partner's own terms
        changes = changes[[words.split(row)[0] != "surplus" for row in changes.index]]
    moving = changes.index[changes.ne(0).any(axis=1)]
    return {model: table[table.index.isin(moving)] for model, table in tables.items()}


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each outcome, with a baseline and each model's change."""
    changes = pd.concat({k: words.intervals(own, "change") for k, own in tables.items()}, axis=1)
    changes = changes.sort_index(key=lambda rows: rows.map(words.place), kind="stable")
    rows = pd.concat(tables.values())["baseline"].groupby(level=0).last()[changes.index]
    baseline = [
        words.rounded(value * words.unit(row).factor) + "%" * (words.unit(row).level == "%")
        for row, value in rows.items()
    ]
    changes.insert(0, "Before the change", baseline)
    labels = pd.Index([words.quantity(row, change=True) for row in changes.index], name="Outcome")
    return changes.fillna("").set_axis(labels).rename(columns={AVERAGE: AVERAGE.capitalize()})


def _present(solved: Mapping[str, _Solved], weights: _Weights | None, section: Section) -> None:
    """Add the table, the notes and the plot."""
    first = next(iter(solved.values()))
    tables = _summaries({model: own.totals for model, own in solved.items()}, weights)
    section.blocks.insert(0, Block("text", f"Scenario: {first.totals.description}."))
    if all(table.empty for table in tables.values()):
        section.say(_NO_CHANGE)
    else:
        section.say(_legend(tables, weights))
        section.words(_side_by_side(tables))
    if groups := {model: own.groups for model, own in solved.items() if own.groups}:
        with section.folded("The same by group"):
            section.words(_side_by_side(_summaries(groups, weights)))
    with section.folded("What the rows mean"):
        section.say(presentation(first.estimate).glossary)
    add_notes(one_response({model: own.totals.notes for model, own in solved.items()}), section)
    section.say(*(f"Note: {doubt}" for doubt in (weights.doubts if weights else [])))

    description, moving = first.totals.description, _markets_that_move(solved) or None
    for models in _alike({model: own.effects for model, own in solved.items()}):
        shares_shown = weights.shares if weights and len(models) == len(solved) else None
        caption = f"The scenario less the baseline, under {words.joined(models)}."
        shown = models if len(solved) > 1 else {"": first.effects}
        section.picture(across_models(shown, shares_shown, description, moving), caption)


def _markets_that_move(solved: Mapping[str, _Solved]) -> list[Hashable]:
    """The labels of those in which anything changes, if there are others in which nothing does."""
    moves = []
    for own in solved.values():
        change, baseline = own.totals.change, own.totals.baseline
        if change.sizes.get("market", 1) == 1:
            return []
        differs = abs(change) > ROUNDING * abs(baseline)
        moves += [array.any([d for d in array.dims if d != "market"]) for array in differs.values()]
    moving = xr.concat(moves, "outcome", coords="minimal", compat="override").any("outcome")
    return [] if moving.all() else moving["market"][moving].to_numpy().tolist()


def _in_words(weights: _Weights) -> str:
    if with_code(weights.doubts, "equal_weights"):
        return "The models count equally, since prediction does not show whose response is right."
    shares = words.joined(f"{share:.2f} on {name}" for name, share in weights.shares.items())
    return f"The average has a weight of {shares}."


def _legend(tables: Mapping[str, pd.DataFrame], weights: _Weights | None) -> str:
    text = "The change in each total, with its 90% interval. Any that cannot change is left out."
    if weights:
        text += f" {_in_words(weights)}"
    if len(tables) > 1:
        text += " The level before is that of the last column with a figure."
    if len({len(table) for table in tables.values()}) > 1:
        text += " A blank is not identified, or has no unit that the models share."
    return text


def _alike(effects: Mapping[str, Effects]) -> list[dict[str, Effects]]:
    """The models that can share a plot, with the outcomes that all of them have."""
    groups: dict[str, dict[str, Effects]] = {}
    for model, own in effects.items():
        layout = repr({dim: labels.tolist() for dim, labels in own.baseline.indexes.items()})
        groups.setdefault(layout, {})[model] = own
    for group in groups.values():
        baselines = [own.baseline for own in group.values()]
        shared = [str(name) for name in baselines[0] if all(name in own for own in baselines)]
        group |= {model: own.of_outcomes(shared) for model, own in group.items()}
    return list(groups.values())


def _conclude(
    name: str,
    solved: Mapping[str, _Solved],
    weights: _Weights | None,
    groups: By | None,
    preferred: Sequence[str],
    section: Section,
) -> None:
    """Give the findings the main effects, and the page a headline and a picture."""
    first = next(iter(solved.values()))
    title = f"{section.title}: {first.totals.description}"
    label = f"Counterfactual: {name.replace('_', ' ')}"
    totals = {model: own.totals for model, own in solved.items()}
    by = _groups_that_move(first.totals, groups)
    if (markets := first.totals.baseline.sizes.get("market", 1)) > 1 and len(
        _markets_that_move(solved)
    ) != 1:
        by.append(_ALL_MARKETS)
        title += f", over all {markets:,} markets"
    if by:
        totals = {model: own.by(by) for model, own in totals.items()}
    tables = _summaries(totals, weights)
    section.findings.append(Block("heading", title))
    leader = (
        AVERAGE if weights else max(in_order(tables, preferred), key=lambda k: not tables[k].empty)
    )
    rows = _main_rows(pd.concat(tables.values()))
    if not rows:
        section.findings.append(Block("text", _NO_CHANGE))
        section.headline = Headline(label, _NO_CHANGE)
        return
    main = {model: table[table.index.isin(rows)] for model, table in tables.items()}
    cells = pd.concat({k: words.intervals(own, "change") for k, own in main.items()}, axis=1)
    cells = cells.loc[rows].fillna("")
    labels = [words.quantity(row, change=True) for row in rows]
    shown = cells.set_axis(labels).T.rename_axis("Change under")
    ranges = [note for own in totals.values() for note in with_code(own.notes, "assumed_response")]
    assumed = [model for model, own in solved.items() if assumes_response(own.estimate)]
    if first.totals.worlds[0].has_singles:
        shown["Response"] = [_basis(solved[k].estimate) if k in solved else "" for k in shown.index]
    section.findings.append(Block("words", shown))
    if weights:
        section.findings.append(Block("text", _in_words(weights)))
    own_tables = [table for model, table in main.items() if model != AVERAGE]
    agree = averaging.overlapping(own_tables, 0.9).all()
    if not agree:
        section.findings.append(Block("text", _DISAGREE))
    response = [_response(assumed, solved, ranges[0])] if ranges else []
    section.findings += [Block("text", text) for text in response]

    effects = [words.change(row, cell) for row, cell in cells[leader].items() if cell]
    source = "The average of the models." if weights else f"Under {leader}."
    if effects:
        detail = [*(f"{effect}." for effect in effects[1:]), source]
        detail += [] if agree else ["The models disagree."]
        if estimated := [model for model in solved if model not in assumed]:
            detail.append(f"The response is partly estimated under {words.joined(estimated)}.")
        detail += response
        shares = weights.shares if weights else {leader: 1.0}
        detail += _doubts({k: solved[k].totals for k, share in shares.items() if share > _SLIGHT})
        section.headline = Headline(
            label,
            f"Change in {words.inside(effects[0])}",
            " ".join(detail),
        )
    (models, *others) = _alike({model: own.effects for model, own in solved.items()})
    drawn = next(iter(models.values())).baseline
    if not others and markets == 1 and _COVER in drawn and "woman" in drawn.dims:
        shown = {k if len(models) > 1 else "": v.of_outcomes([_COVER]) for k, v in models.items()}
        figure = across_models(shown, weights.shares if weights else None, name.replace("_", " "))
        section.cover = picture(figure, "The scenario less the baseline.")


def _basis(estimate: Source) -> str:
    """What a model's response to a scenario rests on."""
    if assumes_response(estimate):
        return "assumed"
    names = dict.fromkeys(
        name.partition("_")[0] for name in estimated_structure(model_of(estimate))
    )
    return (
        f"{' and '.join(_ESTIMATED.get(name, name) for name in names)} estimated, the rest assumed"
    )


def _response(assumed: list[str], solved: Mapping[str, _Solved], note: Note) -> str:
    """What is assumed of the response, under the models that assume it."""
    return (
        note.finding
        if len(assumed) == len(solved)
        else f"Under {words.joined(assumed)}: {note.finding}"
    )


def _doubts(models: Mapping[str, Counterfactual]) -> list[str]:
    """A sentence for each kind of doubt about these models."""
    sentences = {
        "not_converged": "The fit of {} did NOT converge.",
        "misfit": "It rests on {}, which misfits.",
        "undetermined": "The data alone do not determine every parameter of {}.",
        "rival_mode": "The posterior of {} has another mode, which may give another answer.",
        "no_market_error": "Its interval may be too narrow: {} has no market-level error.",
    }
    found = []
    for code, sentence in sentences.items():
        if names := [name for name, own in models.items() if with_code(own.notes, code)]:
            found.append(sentence.format(words.joined(names)))
    return found


def _groups_that_move(totals: Counterfactual, given: By | None) -> list[str]:
    """For a table of couples only, whose totals hardly move, the groups that show its sorting."""
    solved = totals.worlds[0]
    if solved.has_singles or not solved.markets or "couples" not in names_in(totals):
        return []
    men, women = solved.types
    if shared := [his for his in men if set(men[his]) == set(women.get(f"wo{his}", ()))]:
        return [f"{shared[0]} == wo{shared[0]}"]
    if given:
        return as_list(given)
    his, hers = men.columns[0], women.columns[0]
    return [his, hers] if men[his].nunique() * women[hers].nunique() <= _MOST_CELLS else []


def _main_rows(table: pd.DataFrame) -> list[str]:
    """The few rows that say most: of the usual outcomes first, and each one's largest changes."""
    sizes = table["change"].abs().groupby(level=0, sort=False).max()
    names = sizes.index.map(lambda row: words.split(row)[0])
    rows: list[str] = []
    for name in dict.fromkeys([*_MAIN, *names]):
        rows += sizes[names == name].nlargest(_MOST_ENTRIES).index.tolist()
    return rows[:_MOST_EFFECTS]
