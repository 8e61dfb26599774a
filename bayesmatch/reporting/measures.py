"""What a report says about the measures that a study asks for, under each model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.arguments import Workers
from bayesmatch.analysis.consumption import consumption
from bayesmatch.analysis.counterfactual import without_lone_market
from bayesmatch.analysis.decomposition import decompose
from bayesmatch.analysis.elasticities import elasticities
from bayesmatch.analysis.inequality import inequality
from bayesmatch.analysis.left_out import leave_one_market_out
from bayesmatch.analysis.measures import Measures
from bayesmatch.analysis.sorting import sorting
from bayesmatch.data.rows import amount
from bayesmatch.models.table.model import Model
from bayesmatch.notes import Note
from bayesmatch.reporting import plot, words
from bayesmatch.reporting.document import Block, Headline, Section, picture
from bayesmatch.reporting.sections import (
    Arguments,
    Results,
    add_notes,
    finished,
    has_converged,
    in_order,
    with_draws,
)
from bayesmatch.summaries import ROUNDING, describe

MEASURES: dict[str, Callable[..., Any]] = {
    "sorting": sorting,
    "inequality": inequality,
    "consumption": consumption,
    "decompose": decompose,
    "elasticities": elasticities,
}
LEFT_OUT = "leave_one_market_out"
_MOST_ROWS = 6
_PARTS = {
    "before": "Before",
    "after": "After",
    "change": "Change",
    "populations": "Due to populations",
    "surplus": "Due to the surplus",
}
_LEFT_OUT_COLUMNS = {
    "misplaced": ("Couples misplaced", "{:.1%}"),
    "total_error": ("Error in their total", "{:+.1%}"),
    "inside": ("Types inside their intervals", "{:,}"),
    "types": ("Types", "{:,}"),
    "rates_given_total": ("Marriage rates inside, given the total", "{:.0%}"),
    "cells_given_total": ("Cells inside, given the total", "{:.0%}"),
}


def describe_measures(
    name: str, kind: str, arguments: Arguments, results: Results, preferred: Sequence[str] = ()
) -> Section:
    """One of `MEASURES`, with these arguments, under each model, and the `preferred` first."""
    section, tables = Section(f"Measures {name}"), {}
    heading, notes, trends = "", {}, {}
    for model, estimate in finished(results, section):
        with section.attempt(f"The measures {name} under {model}"):
            found = MEASURES[kind](estimate, **with_draws(arguments, estimate))
            if kind == "elasticities":
                found = _summed(found, arguments.get("of", "couples"), section, name, model)
            table = found.summary()
            heading = table.heading[0]
            with section.text_only():
                section.say(" ".join([f"Under {model}.", *table.heading]))
                section.table(table)
            if not has_converged(estimate):
                section.warn(f"The fit of {model} did not converge, so these are not reliable.")
            table = table.rename(columns={"estimate": "mean"})
            tables[model] = words.naming_markets(_without_noise(table), found.draws)
            if kind != "elasticities":
                section.file("measures", table.rename_axis("quantity"), measures=name, model=model)
            notes[model] = found.notes
            if kind in ("sorting", "inequality") and found.draws.sizes.get("market", 1) > 1:
                trends[model] = found
    if tables:
        with section.attempt(f"The table of the measures {name}"):
            _present(heading, kind, {k: tables[k] for k in in_order(tables, preferred)}, section)
            add_notes(notes, section)
    if trends:
        with section.attempt(f"The plot of the measures {name}"):
            _plot_trends(trends, section)
    return section


def _without_noise(table: pd.DataFrame) -> pd.DataFrame:
    """With zeros for what is rounding error, beside the other rows of its quantity."""
    sizes = table["mean"].abs().where(np.isfinite(table["mean"]))
    largest = sizes.groupby(lambda row: words.split(row)[0]).transform("max")
    return table.mask(table.abs().le(ROUNDING * largest, axis=0), 0.0)


def _plot_trends(results: dict[str, Measures], section: Section) -> None:
    """Add the models' figures across the markets. The first figure may also open the page."""
    first, *others = results.values()
    names = [name for name in first.headline if all(name in own.headline for own in others)]
    shown = results if others else first
    caption = f"Across the markets, under {words.joined(results)}."
    section.picture(plot.trend(shown, names), caption)
    section.cover = picture(plot.trend(shown, names[0]), caption)


def _summed(found: xr.Dataset, of: str, section: Section, name: str, model: str) -> Measures:
    """File the elasticities by type, and give those to a whole side, which are their sums."""
    whole = {
        "elasticity_to_men": found["men"].sum("of_man", skipna=False),
        "elasticity_to_women": found["women"].sum("of_woman", skipna=False),
        "response_to_surplus": found["surplus"],
        "response_to_gap": found["gap"],
    }
    by_type = {"elasticity_to_man_type": found["men"], "elasticity_to_woman_type": found["women"]}
    table = describe(without_lone_market(xr.Dataset(whole | by_type)), 0.9).rename_axis("quantity")
    section.file("elasticities", table, measures=name, model=model, of=of)
    heading = f"How the {words.quantity(of).lower()} responds, in logs."
    return Measures(xr.Dataset(whole), heading, [Note("tables/elasticities.csv has each type's.")])


def _present(heading: str, kind: str, tables: Mapping[str, pd.DataFrame], section: Section) -> None:
    """Add the models side by side, and give the findings the first few rows."""
    cells = pd.concat({k: words.intervals(own, "mean") for k, own in tables.items()}, axis=1)
    cells, about = cells.fillna(""), heading
    if kind == "decompose":
        table = _by_part(cells, list(_PARTS))
        brief = _by_part(cells.iloc[:, :1], list(_PARTS)[2:]).head(_MOST_ROWS)
        heading += f" Under {cells.columns[0]}." if len(tables) > 1 else ""
    else:
        table = cells.rename(index=words.quantity)
        brief = cells.loc[_first_rows(cells.index)].rename(index=words.quantity)
    table, brief = (part.rename_axis("Measure") for part in (table, brief))
    with section.page_only():
        section.say(f"{about} Brackets hold 90% intervals.")
        section.words(table)
    section.findings += [Block("heading", f"{section.title}: {heading}"), Block("words", brief)]
    if more := len(table) - len(brief):
        section.findings.append(Block("text", f"The report has {amount(more, 'more row')}."))
    label, row = str(brief.index[0]), brief.iloc[0]
    if kind == "decompose":
        detail = " ".join(f"{part}: {cell}." for part, cell in row.iloc[1:].items())
        section.headline = Headline(heading, f"{label}: {row.iloc[0]}", detail)
    elif row.iloc[0]:
        following = [f"{name}: {cell}." for name, cell in brief.iloc[1:2, 0].items() if cell]
        section.headline = Headline(
            label, row.iloc[0], " ".join([*following, f"Under {row.index[0]}."])
        )


def _by_part(cells: pd.DataFrame, parts: list[str]) -> pd.DataFrame:
    """A decomposition with a column for each of these parts. A row's last label is its part."""
    rows: dict[str, dict[str, str]] = {}
    for row, by_model in cells.iterrows():
        name, entry = words.split(str(row))
        group, _, part = entry.rpartition(", ")
        label = words.quantity(f"{name}[{group}]", change="before" not in parts)
        for model, cell in by_model.items():
            own = label if len(by_model) == 1 else f"{label}, under {model}"
            rows.setdefault(own, {})[_PARTS[part]] = cell
    return pd.DataFrame.from_dict(rows, orient="index")[[_PARTS[part] for part in parts]]


def _first_rows(rows: pd.Index) -> list[str]:
    """All of a few rows. Of many, the first and the last of each of the first quantities."""
    if len(rows) <= _MOST_ROWS:
        return list(rows)
    groups = rows.to_series().groupby(lambda row: words.split(row)[0], sort=False)
    ends = (row for _, own in groups for row in (own.iloc[0], own.iloc[-1]))
    return list(dict.fromkeys(ends))[:_MOST_ROWS]


def describe_left_out(
    name: str, models: Mapping[str, Model], options: Arguments, executor: Workers
) -> Section:
    """Each market as each model predicts it from the others, with these options of `fit`."""
    section = Section(f"Measures {name}")
    with section.attempt(f"Leaving out each market, in {name},"):
        found = leave_one_market_out(models, executor, **options)
        heading, verdicts = found.heading[0], found.verdicts
        section.say(heading)
        section.findings.append(Block("heading", f"{section.title}: {heading}"))
        for verdict in verdicts:
            if verdict.severity == "warning":
                section.warn(verdict)
            else:
                section.conclude(verdict)
        section.headline = Headline("Each market, predicted from the others", verdicts[0])
        cells = {
            k: found[name].map(form.format)
            for name, (k, form) in _LEFT_OUT_COLUMNS.items()
            if name in found
        }
        labels = [f"{model}, market {market}" for model, market in found.index]
        section.words(pd.DataFrame(cells).set_axis(pd.Index(labels, name="Left out")))
        section.say(
            "Couples are misplaced given their total. A type is inside if its marriage rate, or "
            "without singles its count, is in its 90% predictive interval."
        )
        section.file("left_out", found.reset_index(), measures=name)
        section.picture(plot.left_out(found), "A perfect prediction would lie on the diagonal.")
    return section
