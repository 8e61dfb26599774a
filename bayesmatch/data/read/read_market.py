"""`read_market`: the one way in for data, whatever its shape."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesmatch.data.market import Market
from bayesmatch.data.read.attributes import (
    apply_bins,
    apply_order,
    continuous_edges,
    warn_of_lookalikes,
)
from bayesmatch.data.read.census.nonresponse import find_codes, warn_of_codes
from bayesmatch.data.read.census.persons import read_persons
from bayesmatch.data.read.census.unions import report_unions
from bayesmatch.data.read.columns.reader import Reader
from bayesmatch.data.read.columns.surveys import warn_of_pooling
from bayesmatch.data.read.formats.load import load
from bayesmatch.data.read.options import Options, is_list
from bayesmatch.data.read.sampling.ids import number_ids
from bayesmatch.data.read.sampling.rows import Rows
from bayesmatch.data.read.sampling.two_samples import separate_samples
from bayesmatch.data.read.sampling.units import sampling_units
from bayesmatch.data.read.selection import drop_unusable, select
from bayesmatch.data.read.shapes.households import add_people, read_households, type_columns
from bayesmatch.data.read.shapes.matrices import arrays_as_households, crosstab_as_households
from bayesmatch.data.read.tabulate import tabulate
from bayesmatch.data.read.weights import design
from bayesmatch.data.rows import PLURAL, listing, market_columns
from bayesmatch.errors import DataError, SpecificationError, warn

FILE_OPTIONS = ("source", "available", "singles")
"""The arguments of `read_market` that are paths when they are text."""


def read_market(
    source: Any,
    *,
    layout: Literal["households", "persons", "crosstab"] = "households",
    available: Any = None,
    singles: Any = None,
    couples_only: bool = False,
    rename: Mapping[str, str] | None = None,
    attributes: str | Sequence[str] | None = None,
    labels: Mapping[str, Sequence[Any]] | None = None,
    rows: Literal["men", "women"] | None = None,
    sex_codes: Mapping[str, Any] | None = None,
    where: str | Sequence[str] | None = None,
    spouse_outside: Literal["drop", "single"] | None = None,
    unmarried_partners: Literal["couple", "single"] | None = None,
    drop_invalid: bool = False,
    bins: Mapping[str, Sequence[float] | Mapping[str, float]] | None = None,
    continuous: str | Sequence[str] | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    sample_size: float | Mapping[Any, float] | None = None,
    weighted_by: float | Mapping[str, float] | None = None,
    true_counts: bool = False,
    cluster: str | Sequence[str] | Literal[False] | None = None,
    strata: str | Sequence[str] | Literal[False] | None = None,
    replicate_weights: str | Sequence[str] | Literal[False] | None = None,
    replicate_method: str | float | Sequence[float] | None = None,
    missing: str | Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | Mapping[str, str] | None = None,
) -> Market:
    """Read who married whom, and who stayed single, in one or more markets.

    Whatever is left out or reinterpreted is counted in the result's ``notes``, and draws a warning
    unless an option asked for it.

    Parameters
    ----------
    source : path, DataFrame or array
        CSV or TSV (gzipped too), Excel, Stata, Parquet (a file or a folder), SPSS, or R's ``.rds``
        and ``.RData``. An array holds couples, with shape (men's types, women's types) or
        (markets, men's types, women's types).
    layout : {"households", "persons", "crosstab"}
        ``"households"``: columns ``man_<attribute>`` and ``woman_<attribute>``, one side blank for
        a single, and optionally ``count``, ``market``, ``market_<attribute>``, ``transfer`` (from
        husband to wife), and a design: the ``weight`` of each household in the row, or, beside
        weighted totals in ``count``, ``sampled`` (the unweighted number of households),
        ``sum_sq_weights`` or ``sample_size``. A column ``subtracted`` of ones says that the singles
        are the available people less the married.
        ``"persons"``: a row a person, with ``household``, ``person``, ``spouse``, ``sex`` and
        optionally ``weight``, or their IPUMS names.
        ``"crosstab"``: a labelled matrix, whose row and column ``single`` hold the singles.
    available, singles : path, DataFrame or mapping, optional
        With a source of couples, everyone who could marry, or those who did not: a table with
        ``sex``, the attributes and ``count``. With an array, ``{"men": ..., "women": ...}``.
    couples_only : bool
        Read a sample without singles; any that are present are left out.
    rename : mapping, optional
        Your column names, in any of the tables, and the names to read them by. The other options
        use the new names.
    attributes : list of str, optional
        The attributes that make a type; by default all. Here and in `where`, `bins` and `order`,
        ``"age"`` means both sides and ``"man_age"`` one. Person records need it. For a
        cross-tabulation it says what the labels are.
    labels : mapping, optional
        For arrays, the attributes along each axis, as in ``{"man_age": [20, 30], ...}``.
    rows : {"men", "women"}, optional
        Who is in a cross-tabulation's rows. By default whom its corner names first, or else men.
    sex_codes : mapping, optional
        As in ``{"man": 0, "woman": 1}``. English words, and 1 and 2, need none.
    where : str or list of str, optional
        Conditions that a person must meet, as in ``"16 <= age <= 40 and market != 'west'"``.
    spouse_outside : {"drop", "single"}, optional
        What becomes of someone who meets `where` while their spouse does not. By default both are
        left out, with a warning.
    unmarried_partners : {"couple", "single"}, optional
        In person records, what becomes of linked partners whom ``MARST``, ``MARSTD``, ``RELATE``
        or ``RELATED`` shows to be unmarried. By default they are couples, with a warning.
    drop_invalid : bool
        Leave out and count records with missing attributes or broken spouse pointers, which are
        otherwise refused.
    bins : mapping, optional
        For each attribute, edges such as ``[16, 26, 41]``, giving bins that stand at their
        midpoints, or names with lower edges, giving ordered categories. A bin includes its lower
        edge only. Applied after `where`.
    continuous : list of str, optional
        Attributes in `bins` that people choose partners along continuously, so that a wider bin
        offers more partners. Models then correct for the widths, and the surplus that they
        estimate does not depend on the bins.
    order : mapping, optional
        For each attribute, its categories from lowest to highest.
    sample_size : float or mapping, optional
        The number of sampled households behind the counts that are kept: in all, or by market.
    weighted_by : float or mapping, optional
        Says that the counts are weighted totals already, in which one sampled household stands for
        this many (Σw² / Σw, if the weights vary). One number for everyone, or as in
        ``{"couples": 12.6, "singles": 50.2}``; ``single_men`` and ``single_women`` may replace
        ``singles``. The singles' weight is also that of the `available` people.
    true_counts : bool
        The counts are sampled households, however much they look like weighted totals.
    cluster, strata : str or list of str, optional
        The columns that name each row's primary sampling unit and its stratum, as in Stata's
        ``svyset``. A cluster's id need only be distinct within its stratum. False confirms that a
        column which looks like one is not to be used.
    replicate_weights : str or list of str, optional
        The columns of replicate weights, or their prefix, such as ``"REPWTP"``. Beside weighted
        totals in ``count`` they are totals too. `cluster` overrules them. False is as above.
    replicate_method : str, float or list of float, optional
        ``"bootstrap"``, ``"brr"``, ``"sdr"``, ``"fay"`` (at 0.5), ``"jackknife"`` or
        ``"paired_jackknife"``; or the multiplier on the replicates' squared deviations, for all or
        for each. By default it is inferred from their spread.
    missing : list or mapping, optional
        Values that stand for a blank cell: a list for all columns, or one for each, as in
        ``{"INCTOT": [9999998, 9999999]}``.
    decimal : {".", ","}, optional
        The decimal mark. Needed only where a number such as 1,234 could be read in two ways.
    encoding : str, optional
        Of text files that are not UTF-8 and have no byte-order mark.
    sheet : str or mapping, optional
        The sheet of a workbook or the object of an R file, or one for each of ``source``,
        ``available`` and ``singles``.

    Returns
    -------
    Market

    Raises
    ------
    DataError
        If the data are ambiguous, inconsistent or past a limit. The message names the rows.
    SpecificationError
        If an option is not valid.
    """
    reader = Reader(Options(**{name: v for name, v in locals().items() if name != "source"}))
    notes = reader.notes
    try:
        market = _market(source, reader)
    except DataError as error:
        # What would have drawn a warning is often the cause, and then has the better remedy.
        if notes.warnings:
            error.args = (f"{error} Look first at what else was found: {' '.join(notes.warnings)}",)
        raise
    for message in notes.warnings:
        warn(message)
    return replace(market, notes=tuple(notes.coded))


def _market(source: Any, reader: Reader) -> Market:
    """Every step from the source to the market, which leaves its notes with the reader."""
    options, notes = reader.options, reader.notes
    households = _households(source, reader)
    reader.check_rename()
    if options.sheet is not None and not notes.read_workbook:
        raise SpecificationError(
            "sheet applies to Excel workbooks and R files, and none was read. Remove it."
        )
    types = type_columns(households, options.attributes)
    apply_order(households, reader)
    suspects = find_codes(households, types, reader)
    drawn = number_ids(households, reader) if options.has_units else None
    households = select(households, reader)
    households = drop_unusable(households, [*types, *market_columns(households)], reader)
    report_unions(households, reader)
    warn_of_codes(households, suspects, reader)
    apply_bins(households, types, reader)
    market, entry = tabulate(households, types, options.singles_from, notes)
    warn_of_pooling(households, entry // market.kinds, reader)
    market = replace(
        market, has_singles=not options.couples_only, bin_edges=continuous_edges(types, reader)
    )
    _check_households(market, reader)
    market = design.apply(market, households, entry, options, notes)
    rows = Rows(households, entry, market, options.singles_from == "available")
    if drawn is None:
        units = separate_samples(rows, bool(options.weighted_by), notes)
    else:
        units = sampling_units(rows, drawn, reader)
    market = replace(market, sampling_units=units)
    for table in market.attributes.values():
        warn_of_lookalikes(table, reader)
    return market


def _households(source: Any, reader: Reader) -> pd.DataFrame:
    """Any shape of input as the working table."""
    options = reader.options
    if options.unmarried_partners and options.layout != "persons":
        raise SpecificationError(
            "unmarried_partners applies to person records, whose marital status tells who is "
            'married. Set layout="persons", or remove it.'
        )
    is_table = isinstance(source, pd.DataFrame | pd.Series) or hasattr(source, "read")
    is_array = is_list(source) and not is_table
    if options.has_units and (is_array or options.layout == "crosstab"):
        raise SpecificationError(
            "cluster, strata and replicate_weights name columns, which an array or a "
            "cross-tabulation lacks. Pass records, or a row for each cluster and kind of household."
        )
    if is_array:
        if options.layout == "persons" or options.rows:
            raise SpecificationError(
                "An array holds couples, with men in its rows. Remove layout and rows, or pass a "
                "DataFrame."
            )
        return read_households(arrays_as_households(source, reader), reader)
    if options.labels:
        raise SpecificationError("labels applies to arrays only. For a table, use rename.")
    if options.layout == "persons":
        return read_persons(source, reader)
    if options.layout == "crosstab":
        table = crosstab_as_households(source, reader)
    else:
        table = load(source, "source", options, reader.notes)
    households = read_households(table, reader)
    if role := options.singles_from:
        return add_people(households, getattr(options, role), role, reader)
    return households


def _check_households(market: Market, reader: Reader) -> None:
    """Refuse a table without couples or without singles, and warn of a market that lacks either."""
    totals = {"couples": market.couples.sum(axis=(1, 2))}
    if not totals["couples"].any():
        raise DataError(
            "There are no couples. Check that partners share a row or point to each other, and "
            "that where does not leave them out."
        )
    if market.has_singles:
        totals |= {f"single {n}": getattr(market, f"single_{n}").sum(1) for n in PLURAL.values()}
        if not np.any(totals["single men"] + totals["single women"]):
            raise DataError(
                "There are no singles. Add them as rows with one side blank (missing=['NA'] if "
                "blanks are spelled out), or pass singles or available. For a sample of couples, "
                "set couples_only=True: it identifies only how the partners' attributes interact."
            )
    for name, total in totals.items():
        if not total.all():
            reader.notes.add(
                f"There are no {name} in market {listing(market.markets['market'][total == 0])}. "
                "Check that no rows are missing or mislabelled.",
                warn=True,
            )
