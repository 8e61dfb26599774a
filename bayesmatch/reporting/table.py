"""`table`: which estimates, statistics and notes of some results go side by side."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesmatch.analysis.arguments import Names, check_known
from bayesmatch.analysis.averaging import AVERAGE, merge_notes
from bayesmatch.analysis.comparison import rank
from bayesmatch.analysis.counterfactual import Averaged, Counterfactual, names_in
from bayesmatch.analysis.measures import Measures
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.arguments import read_names
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.fit import Fit
from bayesmatch.notes import Note, with_code
from bayesmatch.reporting.table_formats import Entry, Table, check_digits
from bayesmatch.reporting.words import QUANTITIES
from bayesmatch.summaries import Summary, interval, row_names

Result = Fit | PointEstimate | Measures | Counterfactual
_USUAL_DIGITS = 3
_NOISE = 1e-8  # A spread below this share of its row's largest number is the solver's error.


def table(
    results: Result | Mapping[Any, Result] | Sequence[Result],
    var_names: Names | None = None,
    *,
    prob: float = 0.9,
    uncertainty: Literal["interval", "se"] = "interval",
    digits: int | None = None,
    labels: Mapping[Any, str] | None = None,
) -> Table:
    """Estimates side by side, as a paper prints them, each over its interval.

    Parameters
    ----------
    results : Fit, point estimate, Measures or Counterfactual; or several, by name or in a list
        Each of several is a column, and for a counterfactual that is its change. Given alone,
        measures have a column for each market, a decomposition one for each part, and a
        counterfactual its baseline, scenario and change.
    var_names : str or list of str, optional
        The variables to list, in this order. By default, those that each result prints.
    prob : float
        The probability inside the equal-tailed interval.
    uncertainty : {"interval", "se"}
        What stands below an estimate: its interval in brackets, or in parentheses its standard
        error, which for a fit is the posterior standard deviation.
    digits : int, optional
        Decimal places. By default 3, with fewer in a row of large numbers, and more in a row whose
        uncertainty would round to zero.
    labels : dict, optional
        Your words for a column, a row such as ``"surplus_coefficients[man_age]"``, or a part of
        one, such as ``"man_age"``.

    Returns
    -------
    DataFrame
        Its ``to_latex``, ``to_markdown`` and ``to_excel`` keep every label as text, and add its
        ``notes``, also after pandas has selected, renamed or transposed it. The estimates of a fit
        that did not converge are marked †, and those that the data do not determine ‡.
        ``astype(float)`` gives the unrounded estimates.

    Examples
    --------
    >>> table({"tu": tu, "etu": etu}, labels={"tau": "τ"}).to_latex("estimates.tex")
    >>> table(decompose(fit, [1970, 1980])).to_excel("decomposition.xlsx")
    """
    interval(prob)
    check_known([uncertainty], ("interval", "se"), "uncertainty cannot be")
    if digits is not None:
        check_digits("digits", digits)
    if not isinstance(labels, Mapping | None):
        raise SpecificationError('labels must map names to your words, as in {"tau": "τ"}.')
    words = {str(name): str(word) for name, word in (labels or {}).items()}
    given, names = _by_name(results), read_names(var_names)
    if names is not None:
        known = dict.fromkeys(name for one in given.values() for name in _variables(one))
        if isinstance(results, Measures):
            results._select(names)  # which says why a measure was left out
        check_known(names, known, "No result has the variable")
    found = {name: _read(one, names, prob) for name, one in given.items()}
    for name, one in given.items():
        if isinstance(one, Counterfactual) and one is not results:
            found[name].notes.insert(0, Note("Entries are changes from the baseline."))
    notes = merge_notes({words.get(str(k), str(k)): own.notes for k, own in found.items()})
    notes += _compare(given, found, words)
    columns = list(found.items())
    if isinstance(results, Counterfactual):
        columns = _worlds(results, columns[0][1], names, prob, words)
    elif isinstance(results, Measures):
        columns = _across(results, columns[0][1], names) or columns
    are_results = all(isinstance(one, Measures | Counterfactual) for one in given.values())
    built = _assemble(columns, names, uncertainty, digits, words, QUANTITIES if are_results else {})
    entries = [cell for cell in built.to_numpy().flat if isinstance(cell, Entry)]
    if any(entry.spread and not entry.is_statistic for entry in entries):
        notes.insert(0, Note(_legend(given.values(), uncertainty, prob)))
    has_undetermined = any("‡" in entry.marks for entry in entries)
    built.notes = [_marked(note, has_undetermined) for note in notes]
    return built


@dataclass(frozen=True)
class _Column:
    """Rows with a ``value`` and any ``sd``, ``low`` and ``high``; and what goes below them."""

    rows: pd.DataFrame
    notes: list[Note]
    statistics: dict[str, Entry] = field(default_factory=dict)

    def marks(self, row: str) -> str:
        """The signs of the notes that doubt this row."""
        variable = _variable(row)
        spellings = {
            row,
            variable,
            variable.removesuffix("_coefficients").removesuffix("_by_market"),
        }
        failed = with_code(self.notes, "not_converged")
        open_notes = with_code(self.notes, "undetermined")
        is_open = any(spellings & {*note.parameters} for note in open_notes)
        return ("†" if failed else "") + ("‡" if is_open else "")


def _by_name(results: object) -> dict[Hashable, Result]:
    if isinstance(results, list | tuple):
        results = {f"({number})": one for number, one in enumerate(results, 1)}
    given: dict = dict(results) if isinstance(results, Mapping) else {"estimate": results}
    wrong = [one for one in given.values() if not isinstance(one, Result)]
    if wrong or not given:
        raise SpecificationError(
            f"table was given {f'a {type(wrong[0]).__name__}' if wrong else 'nothing'}. It takes "
            "fits, point estimates, counterfactuals and the results of sorting, inequality and "
            'decompose, without .summary(): one, or several by name, as in {"tu": tu, "etu": etu}.'
        )
    return given


def _variable(row: str) -> str:
    return row.partition("[")[0]


def _variables(result: Result) -> list[str]:
    """The names that `var_names` may take."""
    if isinstance(result, Fit):
        return [*result.model.variables, *result.model.drawn_margins]
    if isinstance(result, Measures):
        return list(map(str, result.draws))
    if isinstance(result, Counterfactual):
        return names_in(result)
    return list(map(str, result.estimates))


def _own(result: Result, names: list[str] | None) -> list[str] | None:
    """Those of the names that this result has, or None for its usual ones."""
    return [name for name in names or () if name in _variables(result)] or None


def _read(result: Result, names: list[str] | None, prob: float) -> _Column:
    """A result's own summary, as a column."""
    statistics = {}
    if isinstance(result, Fit):
        summary = result.summary(_own(result, names), prob=prob)
        about = ["Posterior means."]
        statistics = {"Sample size": _statistic(result.model.sample_size, 0)}
    elif isinstance(result, PointEstimate):
        summary, statistics = result.summary(prob=prob), _of_point(result)
        names = getattr(result.model, "listed", None) if names is None else names
        about, test = [f"{result.method}."], result.test or result.deviance_test
        if test is not None and test.rejects and not result.misfit:
            about.append(str(test))
    else:
        summary = result.summary(var_names=_own(result, names), prob=prob)
        about = [*summary.heading[:1], *summary.heading[2:]]  # the second is on the intervals
    findings = (note.without_advice() for note in summary.notes if note.code != "unlisted")
    notes = [*map(Note, about), *dict.fromkeys(findings)]
    return _Column(_rows(summary, names, prob), notes, statistics)


def _rows(summary: Summary, names: list[str] | None, prob: float) -> pd.DataFrame:
    value = next(name for name in ("change", "estimate", "mean") if name in summary)
    roles = {value: "value", "se": "sd"}
    rows = summary.rename(columns=roles | dict(zip(interval(prob), ("low", "high"), strict=True)))
    return rows if names is None else rows.loc[[_variable(row) in names for row in rows.index]]


def _statistic(value: float, digits: int, *spread: float) -> Entry:
    return Entry(float(value), digits, spread, is_statistic=True)


def _of_point(point: PointEstimate) -> dict[str, Entry]:
    figures = {"Log likelihood": point.loglik, "AIC": point.aic, "BIC": point.bic}
    statistics = {"Sample size": _statistic(point.model.sample_size, 0)}
    statistics |= {name: _statistic(value, 1) for name, value in figures.items()}
    with suppress(SpecificationError):  # Only a model of a table has a deviance.
        statistics["Deviance"] = _statistic(point.deviance, 1)
        statistics["Degrees of freedom"] = _statistic(point.df, 0)
    return statistics


def _compare(
    given: Mapping[Hashable, Result], found: Mapping[Hashable, _Column], words: Mapping[str, str]
) -> list[Note]:
    """Add the statistics of `compare` to fits of one sample, and return their notes."""
    names = {words.get(str(k), str(k)): k for k, one in given.items() if isinstance(one, Fit)}
    fits: dict[str, Any] = {word: given[name] for word, name in names.items()}
    if len(fits) < 2:
        return []
    try:
        ranked = rank(fits)
    except SpecificationError:  # They are of different samples, or have too few draws.
        return []
    for word, name in names.items():
        elpd, difference, error = ranked.loc[word, ["elpd", "elpd_diff", "dse"]]
        found[name].statistics["ELPD"] = _statistic(elpd, 1)
        found[name].statistics["ELPD difference"] = _statistic(
            difference, 1, *filter(None, [error])
        )
    legend = Note(
        "ELPD is the leave-one-out log predictive density. Its difference from the best model's "
        "stands over its standard error."
    )
    return [legend, *(note.without_advice() for note in with_code(ranked.notes, "unreliable_elpd"))]


def _worlds(
    result: Counterfactual,
    change: _Column,
    names: list[str] | None,
    prob: float,
    words: Mapping[str, str],
) -> list[tuple[Hashable, _Column]]:
    """The baseline, and then the scenario and the change, or the change under each model."""

    def level(name: str) -> tuple[Hashable, _Column]:
        return name, replace(change, rows=change.rows[name].to_frame("value"))

    if not isinstance(result, Averaged):
        return [level("baseline"), level("scenario"), ("change", change)]
    models = {name: _read(own, names, prob) for name, own in result.models.items()}
    return [
        level("baseline"),
        *(
            (f"{words.get('change', 'change')}: {words.get(str(name), name)}", column)
            for name, column in (*models.items(), (AVERAGE, change))
        ),
    ]


def _across(
    result: Measures, column: _Column, names: list[str] | None
) -> list[tuple[Hashable, _Column]]:
    """A column for each part or each market, if every variable has those."""
    shown = result._select(names)
    dim = next((d for d in ("part", "market") if all(d in a.dims for a in shown.values())), None)
    if dim is None:
        return []
    columns = []
    for position, label in enumerate(shown[dim].to_numpy().tolist()):
        shorter: dict[str, str] = {}
        for name, array in shown.items():
            one = array.isel({dim: [position]})
            full, short = (row_names(str(name), part) for part in (one, one.squeeze(dim)))
            shorter |= dict(zip(full, short, strict=True))
        rows = column.rows.loc[column.rows.index.isin(shorter)].rename(index=shorter)
        columns.append((label, replace(column, rows=rows)))
    return columns


def _assemble(
    columns: list[tuple[Hashable, _Column]],
    names: list[str] | None,
    uncertainty: str,
    digits: int | None,
    words: Mapping[str, str],
    usual: Mapping[str, str],
) -> Table:
    """The entries, with each variable's rows together and the statistics last.

    A variable that the user's `words` do not name has its `usual` ones.
    """
    listed = list(dict.fromkeys(row for _, column in columns for row in column.rows.index))
    order = names or list(dict.fromkeys(map(_variable, listed)))
    figures = [column.rows.to_dict("index") for _, column in columns]
    # Rows of different results that are given one label share a line.
    lines: dict[str, dict[int, str]] = {}
    for row in sorted(listed, key=lambda row: order.index(_variable(row))):
        line = lines.setdefault(label := _label(row, {**usual, **words}), {})
        for place in (k for k, own in enumerate(figures) if row in own):
            if line.setdefault(place, row) != row:
                raise SpecificationError(
                    f"labels calls both {line[place]} and {row} {label!r}. Give each its own."
                )
    body = []
    for line in lines.values():
        cells = {place: figures[place][row] for place, row in line.items()}
        places = _digits(cells.values()) if digits is None else digits
        body.append(
            {
                place: Entry(
                    cell["value"],
                    places,
                    _spread(cell, uncertainty),
                    columns[place][1].marks(line[place]),
                )
                for place, cell in cells.items()
            }
        )
    statistics = list(dict.fromkeys(name for _, column in columns for name in column.statistics))
    for name in statistics:
        own = (column.statistics for _, column in columns)
        body.append({place: one[name] for place, one in enumerate(own) if name in one})
    index = [*lines, *(words.get(name, name) for name in statistics)]
    frame = pd.DataFrame(body, index, range(len(columns)), dtype=object)
    return Table(frame.set_axis([words.get(str(name), name) for name, _ in columns], axis=1))


def _label(row: str, words: Mapping[str, str]) -> str:
    """The user's words for a whole row, or else for its variable and what is in its brackets."""
    variable, _, inside = row.removesuffix("]").partition("[")
    if row in words or not inside:
        return words.get(row, row)
    inside = words.get(inside) or ", ".join(words.get(part, part) for part in inside.split(", "))
    if variable not in words:
        return f"{variable}[{inside}]"
    return f"{words[variable]}: {inside}" if words[variable] else inside


def _spread(cell: Mapping[str, float], uncertainty: str) -> tuple[float, ...]:
    """What stands below a number: nothing if it is fixed, or has no interval."""
    if cell.get("low") == cell.get("high") and not cell.get("sd", 0) > 0:
        return ()
    return (cell["low"], cell["high"]) if uncertainty == "interval" else (cell["sd"],)


def _digits(cells: Iterable[Mapping[str, float]]) -> int:
    """The decimal places that suit one row."""
    values, errors = np.abs([(cell["value"], cell.get("sd", 0)) for cell in cells]).T
    largest = values[np.isfinite(values)].max(initial=0)
    usual = _USUAL_DIGITS if largest < 10 else max(_USUAL_DIGITS - int(math.log10(largest)), 0)
    errors = errors[np.isfinite(errors) & (errors > _NOISE * largest)]
    finest = errors.max() if errors.size else largest
    if finest < 1e-12:
        return usual
    needed = -math.floor(math.log10(finest))
    return usual if needed <= usual else needed + 1


def _legend(results: Iterable[Result], uncertainty: str, prob: float) -> str:
    if uncertainty == "interval":
        return f"{100 * prob:.6g}% intervals in brackets."
    are_fits = {isinstance(one, Fit) for one in results}
    if are_fits == {True}:
        return "Posterior standard deviations in parentheses."
    return "Standard errors, or standard deviations of the draws, in parentheses."


def _marked(note: Note, has_undetermined: bool) -> Note:
    if note.code == "not_converged":
        return note.prefixed("† ")
    return note.prefixed("‡ ") if has_undetermined and note.code == "undetermined" else note
