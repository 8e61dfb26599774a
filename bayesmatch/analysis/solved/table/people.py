"""The men and women among whom each draw is solved: the fit's own, or another market's."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.solved.scenario import Populations
from bayesmatch.data.market import Market
from bayesmatch.economics.family import MEN, WOMEN
from bayesmatch.errors import NotIdentifiedError, SpecificationError, suggest
from bayesmatch.models.table.likelihood import Sample
from bayesmatch.models.table.margins import SampledMargins
from bayesmatch.models.table.model import Inputs
from bayesmatch.summaries import SAMPLE_DIMS, starts_at_estimate


class Exchange(NamedTuple):
    """As `populations`: two markets of the fit, each with the other's people."""

    first: Hashable
    second: Hashable


def people(draws: xr.Dataset, own: Market, market: Market, populations: Populations) -> Inputs:
    """The margins over (draw, market, man, woman), in the types of `market`.

    They are those of the draws, which are of the `own` market. If the draws have none, they are as
    observed. Another market's have a sampling error whenever the draws' own do.
    """
    source, rows = locate(own, populations)
    count = draws.sizes["chain"] * draws.sizes["draw"]
    drawn = {side.name: getattr(source, side.name)[None] for side in (MEN, WOMEN)}
    if "men" in draws and source.fingerprint == own.fingerprint:
        for side in (MEN, WOMEN):
            values = draws[side.name].transpose(*SAMPLE_DIMS, "market", side.level).to_numpy()
            drawn[side.name] = values.reshape(count, *values.shape[2:])
    elif "men" in draws:
        observed = drawn
        drawn = SampledMargins(Sample(source, np.ones(source.shape[0], bool))).draw(count)
        if starts_at_estimate(draws):
            drawn = {k: np.concatenate([observed[k], values[1:]]) for k, values in drawn.items()}
    found = {}
    for side, other_axis in ((MEN, -1), (WOMEN, -2)):
        types, values = market.attributes[side.level], drawn[side.name]
        if source is not market or populations is not None:
            spread = np.zeros((len(values), len(rows), len(types)))
            spread[..., positions(source.attributes[side.level], types)] = values[:, rows]
            values = spread
        found[side] = np.expand_dims(
            np.broadcast_to(values, (count, *values.shape[1:])), other_axis
        )
    return found


def locate(own: Market, populations: Populations) -> tuple[Market, list[int]]:
    """The data that hold these populations, and their row there for each of the fit's markets."""
    labels = own.markets["market"].tolist()
    if populations is None:
        return own, list(range(len(labels)))
    if isinstance(populations, Exchange):
        swapped = {populations.first: populations.second, populations.second: populations.first}
        return own, [labels.index(swapped.get(label, label)) for label in labels]
    if isinstance(populations, Market):
        theirs = populations.markets["market"].tolist()
        if len(theirs) > 1 and not set(labels) <= set(theirs):
            raise SpecificationError(
                f"populations has the markets {theirs}, and the fit has {labels}. Give one market, "
                "or one for each of the fit's labels."
            )
        if populations.has_singles and not own.has_singles:
            raise NotIdentifiedError(
                "With couples only, everyone marries, but the other market has singles. Read it "
                "with couples_only=True, or add the singles to the fit's data."
            )
        return populations, [theirs.index(label) if len(theirs) > 1 else 0 for label in labels]
    texts = list(map(str, labels))
    if str(populations) not in texts:
        raise SpecificationError(
            f"populations is {populations!r:.60}. Give a market from read_market, or the label of "
            f"one in the fit. {suggest(populations, labels)}"
        )
    return own, [texts.index(str(populations))] * len(labels)


def positions(types: pd.DataFrame, among: pd.DataFrame) -> np.ndarray:
    """The row of each type among others, or -1."""
    known = {row: k for k, row in enumerate(among.itertuples(index=False, name=None))}
    rows = types[among.columns].itertuples(index=False, name=None)
    return np.array([known.get(row, -1) for row in rows])


def with_types(market: Market, other: Market) -> Market:
    """The market with the other's types too, and nobody in those that are new."""
    if other.bin_edges != market.bin_edges:
        raise SpecificationError(
            "The other market's continuous attributes are not binned as the fit's are. Read both "
            "with the same bins and continuous."
        )
    tables, places = [], []
    for dim in ("man", "woman"):
        own, theirs = market.attributes[dim], other.attributes[dim]
        numeric = [{k: table[k].dtype.kind in "biuf" for k in table} for table in (own, theirs)]
        if numeric[0] != numeric[1]:
            raise SpecificationError(
                f"The other market describes a {dim} by {list(theirs)}, and the fit by "
                f"{list(own)}. Read both with the same attributes, coded in the same way."
            )
        new = theirs[positions(theirs, own) < 0]
        table = pd.concat([own, new], ignore_index=True) if len(new) else own.copy()
        for name in own.select_dtypes("category"):
            if not table[name].isin(own[name].cat.categories).all():
                raise SpecificationError(
                    f"The other market has a {name} that the fit never saw, and that has no place "
                    "in its order. Read both with the same order."
                )
            table[name] = table[name].astype(own[name].dtype)
        tables.append(table.sort_values(list(own), ignore_index=True))
        places.append(positions(own, tables[-1]))
    if tuple(map(len, tables)) == market.shape[1:]:
        return market
    men, women = (np.eye(len(table))[place] for table, place in zip(tables, places, strict=True))
    return dataclasses.replace(
        market,
        man_types=tables[0],
        woman_types=tables[1],
        couples=men.T @ market.couples @ women,
        single_men=market.single_men @ men,
        single_women=market.single_women @ women,
        transfers=None,
        transfer_couples=None,
        cell_weights=None,
        sampling_units=None,
    )
