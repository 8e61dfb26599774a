"""What the coefficients of a formula mean, and which of them to doubt, said before any sampling."""

import numpy as np

from bayesmatch.data.market import Market
from bayesmatch.economics.family import SURPLUS
from bayesmatch.errors import warn
from bayesmatch.notes import Note, undetermined
from bayesmatch.terms.formula_predictor import FromFormula
from bayesmatch.terms.grid import Grid

_MAX_NAMED = 40


def formula_notes(rule: FromFormula, market: Market) -> list[Note]:
    """All the notes on one parameter's formula."""
    notes = []
    if rule.is_independence:
        finding = (
            "No term is left, so this is the model of independence: in each market, partners are "
            "matched at random."
        )
        notes.append(Note(finding, advice="It has nothing to estimate."))
    notes += [*_note_aliased(rule), *_note_held_out(rule, market), *_note_overlap(rule)]
    if rule.parameter is SURPLUS:
        notes += [*_note_lacking_errors(rule), *_note_few_markets(rule)]
    return notes


def _note_aliased(rule: FromFormula) -> list[Note]:
    linear, notes = rule.linear, []
    basis, lost = linear.basis, {*linear.dropped}
    if linear.aliased.dropped:
        related = (basis.term_name(k) for k in linear.aliased.related if basis.names[k] not in lost)
        terms = " and ".join(dict.fromkeys(related))
        dropped = _named([basis.names[k] for k in linear.aliased.dropped])
        finding = f"Aliased with other columns of {rule.parameter.name}, and dropped: {dropped}."
        meaning = (
            f"The coefficients of {terms} depend on which is dropped, but the fitted table and "
            "the differences between markets do not."
        )
        harmless = Note(finding, "omitted", "No other coefficient depends on that.")
        notes.append(Note(finding, "aliased", meaning) if terms else harmless)
    if repeated := [column for column in linear.dropped if column not in linear.one_sided]:
        finding = (
            "Aliased with other columns but for terms in one partner's attributes, and dropped: "
            f"{_named(repeated)}."
        )
        notes.append(Note(finding, "omitted", "The coefficients that remain take up their effect."))
    return notes


def _note_held_out(rule: FromFormula, market: Market) -> list[Note]:
    """On the columns that only a held-out market determines."""
    notes = []
    for held in np.flatnonzero(~rule.observed).tolist():
        needed = rule.linear.needing(held)
        remedy = "Use pooled() or random_walk() in place of a term for each market."
        if not needed:
            needed = rule.linear.needing_types(held, Grid(market, rule.parameter.level))
            remedy = "It has types that they lack: merge those, or use terms that span the types."
        if needed:
            reason = (
                f"The others cannot tell {_named(needed)} from the rest of the formula, so its "
                "prediction rests on the prior."
            )
            where = " in the market that is held out"
            notes.append(undetermined([rule.parameter.name], reason, remedy, where))
    return notes


def _note_overlap(rule: FromFormula) -> list[Note]:
    """On the user's terms in the partners' attributes, which ``flexible()`` could also give."""
    basis, added = rule.linear.basis, {*rule.added_columns}
    own = [
        k
        for k, name in enumerate(basis.names)
        if name in rule.linear.shared_names and name not in added
        if "market" not in basis.column_dims[k]
    ]
    if rule.flexible is None or not own:
        return []
    terms = " and ".join(dict.fromkeys(map(basis.term_name, own)))
    finding = (
        f"flexible() overlaps {terms}. Each such coefficient describes the pattern on average over "
        "the types, and flexible() holds the departures from it."
    )
    advice = (
        "Its interval allows for the doubt in telling the two apart. For the whole pattern, see "
        "bm.plot.surplus or bm.sorting."
    )
    return [Note(finding, "overlap", advice, _rows(rule, own))]


def _note_lacking_errors(rule: FromFormula) -> list[Note]:
    """On terms that vary between markets with no error there. One of markets alone also warns."""
    basis, notes = rule.linear.basis, []
    for part in dict.fromkeys(rule.lacking_errors.values()):
        columns = [
            k
            for k, term in enumerate(basis.terms)
            if rule.lacking_errors.get(term) == part and basis.names[k] in rule.linear.shared_names
        ]
        if not columns:
            continue
        terms = " and ".join(dict.fromkeys(map(basis.term_name, columns)))
        finding = (
            f"The markets differ in {terms}, and the model has no market-level error to match. So "
            "any other difference between markets counts as an effect, and the intervals may be "
            "several times too narrow."
        )
        advice = f"Add flexible() to the surplus, or at least pooled({part})."
        notes.append(Note(finding, "no_market_error", advice, _rows(rule, columns)))
        if part == "1":
            warn(notes[-1])
    return notes


def _note_few_markets(rule: FromFormula) -> list[Note]:
    """On terms of the markets that leave nothing from which to estimate the market-level error."""
    basis = rule.linear.basis
    columns = [
        k
        for k, name in enumerate(basis.names)
        if basis.column_dims[k] == {"market"} and name in rule.linear.shared_names
    ]
    has_error = any(t.term.surface is None and "Intercept" in t.surface.labels for t in rule.shrunk)
    if not (has_error and columns) or len(columns) + 1 < rule.observed.sum():
        return []
    terms = " and ".join(dict.fromkeys(map(basis.term_name, columns)))
    finding = (
        f"With {terms}, there are as many coefficients as markets. So nothing shows how much "
        "markets differ by chance, and those intervals rest on the prior of the pooled level."
    )
    return [Note(finding, "prior_influence", "Add markets, or drop a term.", _rows(rule, columns))]


def _rows(rule: FromFormula, columns: list[int]) -> list[str]:
    """Shared columns as a summary names them."""
    return [f"{rule.parameter.name}_coefficients[{rule.linear.basis.names[k]}]" for k in columns]


def _named(columns: list[str]) -> str:
    more = f" and {len(columns) - _MAX_NAMED:,} more" if columns[_MAX_NAMED:] else ""
    return ", ".join(columns[:_MAX_NAMED]) + more
