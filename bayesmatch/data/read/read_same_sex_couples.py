"""The same-sex couples of person records, as a table for the affinity model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesmatch.data.read.census.nonresponse import find_codes, warn_of_codes
from bayesmatch.data.read.census.persons import COUPLE, read_persons
from bayesmatch.data.read.census.spouse_pointers import FAULTS, SAME_SEX
from bayesmatch.data.read.census.unions import TOLD_BY, UNION, Union
from bayesmatch.data.read.columns.reader import Reader
from bayesmatch.data.read.columns.surveys import warn_of_pooling
from bayesmatch.data.read.options import Options
from bayesmatch.data.read.sampling.ids import CLUSTER, STRATUM, number_ids
from bayesmatch.data.read.selection import drop_unusable, select
from bayesmatch.data.read.shapes.households import type_columns
from bayesmatch.data.rows import (
    FAULT,
    OWN_WEIGHT,
    PRESENT,
    Notes,
    amount,
    group,
    mark,
    market_columns,
    name_rows,
)
from bayesmatch.errors import DataError, SpecificationError, warn
from bayesmatch.summaries import Summary

PARTNERS = ("partner1", "partner2")


def read_same_sex_couples(
    source: Any,
    *,
    attributes: str | Sequence[str],
    rename: Mapping[str, str] | None = None,
    sex_codes: Mapping[str, Any] | None = None,
    where: str | Sequence[str] | None = None,
    unmarried_partners: Literal["couple", "single"] | None = None,
    drop_invalid: bool = False,
    cluster: str | Sequence[str] | Literal[False] | None = None,
    strata: str | Sequence[str] | Literal[False] | None = None,
    replicate_weights: Literal[False] | None = None,
    missing: str | Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The couples that `read_market` leaves out of person records, for `AffinityModel`.

    The arguments are those of `read_market` with ``layout="persons"``. Both partners must meet
    `where`. The affinity model takes no replicate weights, so `replicate_weights` can only confirm
    that they are not used.

    Returns
    -------
    DataFrame with a row for each couple
        ``partner1_<attribute>`` and ``partner2_<attribute>``, in the order of the records;
        ``sex``, which is ``"men"`` or ``"women"``; and, where the records or the options give them,
        ``market``, ``weight`` (the partners' mean), ``cluster`` and ``stratum``. It prints with
        its ``notes``, which count whatever was left out.

    Examples
    --------
    >>> couples = read_same_sex_couples("census.csv", attributes=["age", "income"])
    >>> first, second = ["partner1_age", "partner1_income"], ["partner2_age", "partner2_income"]
    >>> model = AffinityModel(couples[couples["sex"] == "women"], first, second, same_sex=True)
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    reader = Reader(Options(layout="persons", **given), wants_same_sex=True)
    _check_options(reader.options)
    people = read_persons(source, reader)
    reader.check_rename()
    types = type_columns(people, reader.options.attributes)
    suspects = find_codes(people, types, reader)
    if reader.options.has_units:
        number_ids(people, reader)
    people = _usable(people, types, reader)
    _report_unmarried(people, reader)
    warn_of_codes(people, suspects, reader)
    warn_of_pooling(people, group(people[market_columns(people)])[0], reader)
    table = _side_by_side(people, types, reader.options)
    for message in reader.notes.warnings:
        warn(message)
    sizes = (f"{size:,} of {sex}" for sex, size in table.groupby("sex").size().items())
    return Summary.of(table, [f"Same-sex couples: {' and '.join(sizes)}."], reader.notes.coded)


def _check_options(options: Options) -> None:
    if options.replicate_weights:
        raise SpecificationError(
            "The affinity model does not use replicate weights. Give the design as cluster and "
            "strata, or set replicate_weights=False to go without."
        )
    for name in (*options.attributes, *options.cluster, *options.strata):
        if name.lower().startswith(("man_", "woman_")):
            raise SpecificationError(
                f"{name!r} names a column for one sex, and these couples have no sides. Write "
                f"{name.partition('_')[2]!r}, and choose a sex with where."
            )


def _usable(people: pd.DataFrame, types: list[str], reader: Reader) -> pd.DataFrame:
    """The records of the couples who are kept, with each person's partner in the next row."""
    notes, total = reader.notes, int((people[COUPLE] >= 0).sum()) // 2
    if not total:
        parted = reader.options.unmarried_partners == "single"
        raise DataError(
            f"No two {'married ' if parted else ''}people of the same sex point to each other. "
            "Check the columns of sex and of the spouse. Some censuses do not link such partners."
        )
    # A broken pointer may be that of a same-sex couple, so it is refused or counted here too.
    people = people[(people[COUPLE] >= 0) | people[FAULT].isin(FAULTS)].copy()
    apart = Notes()  # `select` counts households, and these rows are people
    people = select(people, replace(reader, notes=apart))
    for doubt in apart.warnings:
        notes.add(doubt, warn=True)
    inside = _has_partner(people)
    halved = int((~inside & (people[COUPLE] >= 0)).sum())
    if left := total - int(inside.sum()) // 2:
        found = f"where leaves out {amount(left, 'couple')}, in {halved:,} of which one partner"
        notes.add(f"{found} meets it.")
    people = people[inside | (people[COUPLE] < 0)].copy()
    if CLUSTER in people:
        split = people.groupby(COUPLE)[CLUSTER].transform("nunique") > 1
        mark(people, split.to_numpy(), "partners who differ in their cluster or stratum")
    people = drop_unusable(people, [*types, *market_columns(people)], reader)
    whole = _has_partner(people)
    if not whole.all():
        notes.add(f"Their partners are left out too: {name_rows(people, ~whole)}.")
    if not whole.any():
        raise DataError(f"No record with {SAME_SEX} is left. {' '.join(notes.all)}")
    return people[whole].sort_values(COUPLE, kind="stable")


def _has_partner(people: pd.DataFrame) -> np.ndarray:
    return (people[COUPLE].duplicated(keep=False) & (people[COUPLE] >= 0)).to_numpy()


def _report_unmarried(people: pd.DataFrame, reader: Reader) -> None:
    if UNION not in people:
        return
    choice, kind = reader.options.unmarried_partners, people[UNION].to_numpy()
    if (rows := kind == Union.UNMARRIED).any():
        found = (
            f"{' or '.join(people[TOLD_BY][rows].unique())} shows that the partners are not "
            f"married to each other in {amount(rows.sum() // 2, 'couple')} "
            f"({name_rows(people, rows)}). They count as couples."
        )
        remedy = ' Set unmarried_partners="couple" to confirm that, or "single" to leave them out.'
        reader.notes.add(found if choice else found + remedy, warn=not choice)
    if choice == "single" and (rows := kind != Union.MARRIED).any():
        reader.notes.add(
            f"Nothing tells whether the partners are married in "
            f"{amount(rows.sum() // 2, 'couple')} ({name_rows(people, rows)}). They count as "
            "couples.",
            warn=True,
        )


def _side_by_side(people: pd.DataFrame, types: list[str], options: Options) -> pd.DataFrame:
    """A row for each couple, from a row for each partner."""
    people = people.reset_index(drop=True)
    is_man, first = people[PRESENT["man"]], people.iloc[::2]
    names = [name.removeprefix("man_") for name in types if name.startswith("man_")]
    columns: dict[str, Any] = {}
    for start, partner in enumerate(PARTNERS):
        for name in names:
            values = people[f"man_{name}"].where(is_man, people[f"woman_{name}"])
            columns[f"{partner}_{name}"] = values.array[start::2]
    columns["sex"] = np.where(is_man[::2], "men", "women")
    markets = market_columns(people)
    if markets and "market" not in markets:
        columns["market"] = first[markets].astype(str).agg(", ".join, axis=1).array
    columns |= {name: first[name].array for name in markets}
    if OWN_WEIGHT["man"] in people:
        columns["weight"] = people["count"].to_numpy().reshape(-1, 2).mean(axis=1)
    if options.cluster:
        columns["cluster"] = first[CLUSTER].array
    if options.strata:
        columns["stratum"] = first[STRATUM].array
    return pd.DataFrame(columns)
