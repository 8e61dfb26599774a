"""Endogamy and correlation among a table's types."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmatch.analysis.solved.protocol import (
    Figures,
    SolvedDraws,
    Variables,
    concatenate,
)
from bayesmatch.analysis.solved.table.equilibria import Equilibria
from bayesmatch.analysis.tabulation import Tabulation
from bayesmatch.data.market import Market
from bayesmatch.data.rows import group
from bayesmatch.notes import Note


@dataclass(frozen=True)
class _Levels:
    """One side's types along an attribute.

    Attributes
    ----------
    scores : ndarray
        A number for each type; empty if the attribute has no order.
    lower, upper : ndarray
        The pairs of types that are one level apart and otherwise alike.
    """

    scores: np.ndarray
    labels: list[Hashable]
    level: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame, name: str) -> "_Levels":
        column = table[name]
        level, labels = pd.factorize(column, sort=True)
        scores = column.to_numpy(float) if column.dtype.kind in "biuf" else np.empty(0)
        if isinstance(column.dtype, pd.CategoricalDtype):
            scores = column.cat.codes.to_numpy(float)
        elif not scores.size and len(labels) == 2:
            scores = level.astype(float)
        others = group(table.drop(columns=name))[0]
        order = np.lexsort((level, others))
        follows = (np.diff(others[order]) == 0) & (np.diff(level[order]) == 1)
        return cls(scores, list(labels), level, order[:-1][follows], order[1:][follows])

    @property
    def members(self) -> np.ndarray:
        """Ones that put each step with its lower level: (steps, levels but the last)."""
        return np.eye(len(self.labels) - 1)[self.level[self.lower]]

    @property
    def slopes(self) -> np.ndarray:
        """`members` over the length of each step."""
        return self.members / (self.scores[self.upper] - self.scores[self.lower])[:, None]


def sorting_of_types(
    solved: SolvedDraws,
    map_equilibria: Callable[[Callable[[slice, Equilibria], Figures]], Iterable[Figures]],
    tabulation: Tabulation,
) -> xr.Dataset:
    """The figures of `bm.sorting`, from the equilibria of these draws."""
    columns = tabulation.columns
    men, women = map(_Levels.of, solved.types, columns)
    ordered = men.scores.size and women.scores.size
    stepped = ordered and men.lower.size and women.lower.size
    notes = []
    if not ordered:
        finding = "No endogamy, odds ratios or correlation: the categories have no order."
        notes = [Note(finding, "omitted", "Read with order=.")]
    elif not stepped:
        notes = [Note("No endogamy: no two types differ in this attribute alone.", "omitted")]

    def measure(_: slice, equilibria: Equilibria) -> Figures:
        couples, part = equilibria.matching.couples, {}
        if stepped:
            part["skips"] = np.isneginf(equilibria.surplus).any(keepdims=True).ravel()
            part["endogamy"], part["local"] = _endogamy(equilibria.surplus, couples, men, women)
        part |= tabulation(couples)
        if ordered:
            part["correlation"] = _correlation(equilibria, men.scores, women.scores)
        return part

    figures = concatenate(list(map_equilibria(measure)))
    local, skips = figures.pop("local", None), figures.pop("skips", np.array(False))
    dataset = solved.by_market(figures, tabulation)
    if skips.any():
        finding = (
            "Endogamy leaves out the steps to or from a pair that never marries, so it can move "
            "only because those differ."
        )
        notes = [Note(finding, "assumption", "Compare local_endogamy, step by step.")]
    if local is not None:
        variables: Variables = {"local_endogamy": (("market", *columns), local)}
        levels = {columns[0]: men.labels[:-1], columns[1]: women.labels[:-1]}
        dataset.update(solved.dataset(variables, levels))
    return dataset.assign_attrs(notes=notes)


def _endogamy(surplus: np.ndarray, couples: np.ndarray, men: _Levels, women: _Levels) -> tuple:
    """The mean and the local values. A step to or from a forbidden pair has no weight."""
    surplus = np.broadcast_to(surplus, (*surplus.shape[:-2], *couples.shape[-2:]))
    rise = surplus.take(men.upper, -2) - surplus.take(men.lower, -2)
    cross = rise.take(women.upper, -1) - rise.take(women.lower, -1)
    weights = couples.take(men.lower, -2).take(women.lower, -1)
    if not (finite := np.isfinite(cross)).all():
        cross, weights = np.where(finite, cross, 0.0), np.where(finite, weights, 0.0)
    total = men.slopes.T @ (weights * cross) @ women.slopes
    weight = men.members.T @ weights @ women.members
    return total.sum(axis=(-2, -1)) / weight.sum(axis=(-2, -1)), total / weight


def share_in_thin_steps(
    market: Market, columns: tuple[str, str], is_thin: np.ndarray
) -> np.ndarray:
    """Each market's share of endogamy's weight on steps that touch a thin cell."""
    men, women = map(_Levels.of, (market.man_types, market.woman_types), columns)
    corners = [
        is_thin.take(rows, -2).take(others, -1)
        for rows in (men.lower, men.upper)
        for others in (women.lower, women.upper)
    ]
    weights = market.couples.take(men.lower, -2).take(women.lower, -1)
    thin, total = (np.sum(w, axis=(-2, -1)) for w in (weights * np.any(corners, axis=0), weights))
    return np.divide(thin, total, out=np.ones(total.shape), where=total > 0)


def _correlation(equilibria: Equilibria, his: np.ndarray, hers: np.ndarray) -> np.ndarray:
    total, standardised = equilibria.married[0].sum(axis=-1, keepdims=True), []
    for married, scores in zip(equilibria.married, (his, hers), strict=True):
        centred = scores - (married / total @ scores)[..., None]
        standardised.append(centred / np.sqrt(np.vecdot(married, centred**2))[..., None])
    by_man = equilibria.matching.couples @ standardised[1][..., None]
    return np.vecdot(standardised[0], by_man[..., 0])
