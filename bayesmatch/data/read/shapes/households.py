"""The household table, and the table of people that may come with a table of couples."""

import numpy as np
import pandas as pd

from bayesmatch.data.read.columns.reader import Reader
from bayesmatch.data.read.formats.load import load
from bayesmatch.data.read.formats.raw import RawTable
from bayesmatch.data.read.names import matching, words
from bayesmatch.data.read.sampling.ids import attach_ids, find_ids
from bayesmatch.data.read.sampling.unused import design_like, note_unused_design
from bayesmatch.data.read.shapes.partners import mark_partners
from bayesmatch.data.read.values import Numbers, in_use, is_text, label, recode
from bayesmatch.data.read.weights.counts import count_households
from bayesmatch.data.rows import (
    FAULT,
    ORIGIN,
    PLURAL,
    PRESENT,
    QUANTITIES,
    SIDES,
    SUBTRACTED,
    listing,
    market_columns,
    prefixed,
    present,
    refuse,
)
from bayesmatch.errors import DataError, SpecificationError, suggest

_COUNTS_BY_SEX = {"man_count": "men", "woman_count": "women"}  # As a header on two rows gives them.


def read_households(table: RawTable, reader: Reader) -> pd.DataFrame:
    """The working table, from one with ``man_`` and ``woman_`` columns."""
    frame, numbers = reader.prepare(table, reader.names(table.frame.columns))
    for side in SIDES:
        if not prefixed(frame, side):
            raise DataError(
                f"{table.origin} has no column named {side}_<attribute>; its columns are "
                f"{listing(frame.columns.drop(ORIGIN), 12)}. Map your names, as in "
                f'rename={{"{"husband" if side == "man" else "wife"}_age": "{side}_age"}}, or set '
                'layout="persons" for a row a person or layout="crosstab" for a cross-tabulation.'
            )
    return _finish(frame, numbers, reader, holds_singles=not reader.options.singles_from)


def type_columns(frame: pd.DataFrame, attributes: list[str]) -> list[str]:
    """The columns that make a type: those named in `attributes`, or else all."""
    columns = [name for side in SIDES for name in prefixed(frame, side)]
    chosen = []
    for name in attributes:
        if not (found := matching(columns, name)):
            raise SpecificationError(f"There is no attribute {name!r}. {suggest(name, columns)}")
        chosen += found
    for side in SIDES:
        if attributes and not any(name.startswith(f"{side}_") for name in chosen):
            raise SpecificationError(
                f"attributes names nothing about the {PLURAL[side]}. Add one for them, or drop "
                "the prefix from a name to use it for both sides."
            )
    return list(dict.fromkeys(chosen)) or columns


def _finish(
    frame: pd.DataFrame, numbers: Numbers, reader: Reader, *, holds_singles: bool
) -> pd.DataFrame:
    options = reader.options
    keys = [*prefixed(frame, "man"), *prefixed(frame, "woman"), *market_columns(frame)]
    filters = [column for word in words(options.where) for column in matching(frame, word)]
    used = [*type_columns(frame, options.attributes), *market_columns(frame), *filters]
    ids = [name for columns in find_ids(frame, reader).values() for name in columns]
    known = (*used, *ids, *QUANTITIES, "transfer", SUBTRACTED)
    unused = [name for name in frame if name not in known and name[0] != "."]
    frame = reader.drop_totals(
        frame, numbers, list(dict.fromkeys([*keys, *filters, *ids, *unused[:1]]))
    )
    frame = mark_partners(frame, reader, holds_singles=holds_singles)
    reader.settle(frame, numbers, dict.fromkeys(n for n in used if n not in QUANTITIES))
    if "transfer" in frame:
        frame["transfer"] = _transfers(frame, numbers)
    # A single is not a duplicate of someone whose partner gave no answer.
    keys += [*PRESENT.values(), *frame.columns.intersection([FAULT])]
    design = [*ids, *(name for names in design_like(unused).values() for name in names)]
    note_unused_design(frame, list(frame), reader)
    id_columns = find_ids(frame, reader)
    count_households(
        frame, numbers, reader, keys=keys, filters=filters, unused=unused, design=design
    )
    attach_ids(frame, id_columns, reader)
    return frame


def _transfers(frame: pd.DataFrame, numbers: Numbers) -> np.ndarray:
    """The column of transfers as numbers, NaN where it is blank."""
    column = numbers.attribute(frame, "transfer")
    if is_text(column):
        refuse(
            frame,
            column.notna(),
            f"transfer is not a number ({listing(in_use(column))})",
            "Write the mean transfer from husband to wife, or leave it blank where it is unknown.",
        )
    has_man, has_woman = present(frame)
    refuse(
        frame,
        column.notna().to_numpy() & ~(has_man & has_woman),
        "A single has a transfer",
        "A transfer goes from husband to wife: leave it blank, or complete the partner.",
    )
    return column.to_numpy(float, na_value=np.nan)


def add_people(couples: pd.DataFrame, source: object, role: str, reader: Reader) -> pd.DataFrame:
    """Append the table passed as ``available`` or ``singles``, as rows with one side blank."""
    has_man, has_woman = present(couples)
    refuse(
        couples,
        has_man ^ has_woman,
        f"With {role} given, the first table must hold only couples, but a partner is blank",
        f"Complete or remove those rows, or leave {role} out if they are the singles.",
    )
    table = load(source, role, reader.options, reader.notes)
    names = [_COUNTS_BY_SEX.get(name.lower(), name) for name in reader.names(table.frame.columns)]
    frame, numbers = reader.prepare(table, names)
    if "count" not in frame:
        frame = frame.rename(columns=dict.fromkeys(matching(frame, role), "count"))
    if "sex" not in frame and {"men", "women"} <= set(frame):
        if shared := [name for name in ("sampled", "sum_sq_weights") if name in frame]:
            reader.notes.add(
                f"{listing(shared)} in {table.origin} is read as the men's and again as the "
                "women's. Give each sex its own rows, with sex, count and that column.",
                warn=True,
            )
        frame = _one_sex_a_row(frame)
    if "sex" in frame:
        frame = _by_side(reader.drop_totals(frame, numbers, ["sex"]), couples, reader)
    for name in type_columns(couples, reader.options.attributes):
        if name not in frame:
            raise DataError(
                f"{table.origin} has nothing to match {name}; its columns are "
                f"{listing(table.frame.columns, 12)}. It needs sex, {name.partition('_')[2]} and "
                "count: use rename if they have other names, or attributes to use fewer."
            )
    people = _finish(frame, numbers, reader, holds_singles=True)
    has_man, has_woman = present(people)
    refuse(people, has_man & has_woman, f"{role} holds a couple", "Give each person a row.")
    extra = set(type_columns(people, reader.options.attributes)) - set(couples)
    return _stack(couples, people.drop(columns=list(extra)), reader)


def _one_sex_a_row(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn the columns ``men`` and ``women`` into ``sex`` and ``count``."""
    parts = []
    for side, plural in PLURAL.items():
        part = frame.drop(columns=["men", "women"]).assign(count=frame[plural], sex=plural)
        if own := prefixed(frame, side):
            # The list of the sex with fewer types ends sooner.
            part = part.loc[part[[*own, "count"]].notna().any(axis=1).to_numpy()]
        parts.append(part)
    frame = pd.concat(parts)
    frame["sex"] = frame["sex"].astype("category")
    if not is_text(frame["count"]) and frame["count"].dtype.kind not in "if":
        frame["count"] = _as_text(frame["count"])
    return frame


def _by_side(frame: pd.DataFrame, couples: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    """Turn ``sex`` and ``age`` into ``man_age`` and ``woman_age``.

    A sex that has a column of its own keeps it.
    """
    sexes = reader.sexes(frame)
    refuse(
        frame,
        ~(sexes["man"] | sexes["woman"]),
        "sex is missing or not recognised",
        "Correct it, or say which values to expect with sex_codes.",
    )
    origin, spent, columns = frame[ORIGIN].iloc[0], {"sex"}, {}
    for side in SIDES:
        columns[PRESENT[side]] = sexes[side]
        for name in prefixed(couples, side):
            for found in (matching(frame, name) or matching(frame, name.partition("_")[2]))[:1]:
                columns[name] = frame[found].where(sexes[side]).array
                spent.add(found)
                if text := reader.doubtful.get((origin, found)):
                    reader.doubtful[origin, name] = text
    return frame.drop(columns=list(spent)).assign(**columns)


def _as_text(column: pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(column)
    return recode(codes, [value if isinstance(value, bool) else label(value) for value in distinct])


def _stack(couples: pd.DataFrame, people: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    tables = [couples, people]
    for table, other in (tables, tables[::-1]):
        origin = table[ORIGIN].iloc[0]
        if "sum_sq_weights" in other and "sum_sq_weights" not in table:
            table["sum_sq_weights"] = table["count"]
            reader.notes.add(
                f"{origin} has no weights, though the other table has, so its counts are taken as "
                "a full count. If they are weighted totals, give it sampled or sum_sq_weights too, "
                "or state its weight in weighted_by.",
                warn=not reader.options.states_design,
            )
        for name in sorted(set(market_columns(other)) - set(table)):
            if "market" not in table or "market" not in other:
                raise DataError(
                    f"{origin} has no column {name}, though the other table has. Add it, or use "
                    "rename if it has another name."
                )
            by_market = other.drop_duplicates("market").set_index("market")[name]
            table[name] = by_market.reindex(table["market"].tolist()).array
    stacked = pd.concat(tables)
    for name in stacked:
        parts = [table[name] for table in tables if name in table]
        if any(map(is_text, parts)) and not is_text(stacked[name]):
            stacked[name] = _as_text(stacked[name])
            orders = [
                list(map(label, p.cat.categories)) for p in parts if is_text(p) and p.cat.ordered
            ]
            for order in orders:
                if set(in_use(stacked[name])) <= set(order):
                    stacked[name] = stacked[name].cat.set_categories(order, ordered=True)
                    break
    return stacked
