"""``flexible()``: the terms that let a surplus follow its table, whatever the true formula.

    each type           a fixed effect, so that every type's marriage rate is free
    each attribute      a term for the partners' likeness, and a smooth surface or an effect for
                        each pair of levels
    each cell           ``cells()``
    several markets     ``pooled()`` errors in the level, the types, the likeness and the cells

The user's own terms come first, and keep their meaning. A fixed term that they already give is
left out. Type effects that they give in part become hierarchical, and so hold only the departures.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesmatch.data.market import Market
from bayesmatch.errors import SpecificationError
from bayesmatch.terms.basis import Basis, redundant
from bayesmatch.terms.columns import Columns
from bayesmatch.terms.formulas import (
    SpecialTerm,
    parse_terms,
    split_options,
    split_terms,
    take_out_flexible,
)
from bayesmatch.terms.grid import Grid
from bayesmatch.terms.market_level import parts_without_error

_SAVED = "terms="
_FEWEST_TO_SMOOTH = 5  # levels of an attribute
_MOST_SPLINES = 10  # along each attribute


@dataclass(frozen=True)
class Flexible:
    """A formula that has ``flexible()``: the user's `own` terms, and the `terms` that it adds."""

    own: str
    terms: str

    @classmethod
    def read(cls, formula: str, grid: Grid) -> Self | None:
        """The parts of a formula, or None if it has no ``flexible()``.

        A saved fit has the terms inside the brackets, so that it keeps them in any later release.
        """
        own, inside = take_out_flexible(formula)
        if inside is None:
            return None
        if not inside:
            return cls(own, " + ".join(_choose_terms(own, grid)))
        if not inside.startswith(_SAVED):
            raise SpecificationError(
                f"Write flexible() with no arguments, not flexible({inside}). Add your own terms "
                "beside it, as in 'man_age + flexible()'."
            )
        return cls(own, inside.removeprefix(_SAVED))

    @property
    def expanded(self) -> str:
        """The formula that is fitted."""
        return " + ".join(filter(None, [self.own, self.terms]))

    @property
    def written(self) -> str:
        """The formula as a user writes it."""
        return " + ".join(filter(None, [self.own, "flexible()"]))

    @property
    def saved(self) -> str:
        """The formula with the terms in the brackets."""
        return f"{self.written[:-1]}{_SAVED}{self.terms})"


def _choose_terms(own: str, grid: Grid) -> list[str]:
    market = grid.market
    linear, special = split_terms(own)
    user = Basis(linear, grid)
    span = _Span(user, grid)
    terms, by_market, type_effects = [], [], []
    for types in (market.man_types, market.woman_types):
        if not market.has_singles or not (attributes := ", ".join(_varying(types))):
            continue
        fixed, hierarchical = f"C({attributes})", f"cells({attributes})"
        new = span.count_new(fixed)
        if new == len(types) - 1:
            terms.append(span.add(fixed))
        elif new:
            terms.append(hierarchical)
        if new == len(types) - 1 or parse_terms(f"0 + {fixed}")[0] in user.terms:
            type_effects.append(fixed)
        else:
            by_market.append(f"pooled({hierarchical})")

    pairs, likeness = _paired_attributes(market), []
    for his, hers in pairs:
        if not any({his, hers} <= user.attributes_of(term) for term in user.terms):
            candidates = _likeness(market, his, hers)
            likeness += [span.add(term) for term in candidates if span.count_new(term)]
    terms += [*likeness, *filter(None, (_surface(market, *pair) for pair in pairs)), "cells()"]

    if market.shape[0] > 1:
        level = ["1"] if market.has_singles and "Intercept" in user.names else []
        in_pairs = [*likeness, *_pair_terms(user)]
        groups = [level, type_effects, in_pairs]
        missing = parts_without_error(user, special, groups)
        terms += [f"pooled({' + '.join(group)})" for group in missing if group]
        terms += [*by_market, "pooled(cells())"]
    return [term for term in terms if not _is_written(term, special)]


class _Span:
    """The columns of the fixed terms so far, with a constant."""

    def __init__(self, user: Basis, grid: Grid) -> None:
        self._grid = grid
        self._columns = _side_by_side(Basis("1", grid).columns, user.columns)

    def count_new(self, term: str) -> int:
        """How many of a term's columns the data could tell from these."""
        joined = self._with(term)
        sizes = np.sqrt(joined.squares(np.ones(joined.shape)))
        seen = joined if self._grid.market.has_singles else joined.double_centred()
        lost = sum(column >= self._columns.count for column in redundant(seen, sizes))
        return joined.count - self._columns.count - lost

    def add(self, term: str) -> str:
        """Take in a term's columns, and return the term."""
        self._columns = self._with(term)
        return term

    def _with(self, term: str) -> Columns:
        return _side_by_side(self._columns, Basis(f"0 + {term}", self._grid).columns)


def _side_by_side(left: Columns, right: Columns) -> Columns:
    moved = [replace(lookup, columns=lookup.columns + left.count) for lookup in right.lookups]
    shape = np.broadcast_shapes(left.shape, right.shape)
    return Columns(shape, left.count + right.count, [*left.lookups, *moved])


def _varying(types: pd.DataFrame) -> list[str]:
    """The attributes that tell some types apart."""
    names = [name for name in types if types[name].nunique() > 1]
    if unusable := [name for name in names if not name.isidentifier()]:
        raise SpecificationError(
            f"flexible() needs the attribute {unusable[0]!r}, whose name cannot stand in a "
            "formula. Give it a name of letters, digits and _, with rename= in read_market."
        )
    return names


def _paired_attributes(market: Market) -> list[tuple[str, str]]:
    """The attributes that both sides have; if there is none, the first of each side."""
    his, hers = _varying(market.man_types), _varying(market.woman_types)
    shared = [(name, f"wo{name}") for name in his if f"wo{name}" in hers]
    return shared or list(zip(his[:1], hers[:1], strict=False))


def _likeness(market: Market, his: str, hers: str) -> list[str]:
    """Terms for having the same value, or for the distance from the usual gap between numbers."""
    men, women = market.man_types[his], market.woman_types[hers]
    are_numbers = [column.dtype.kind in "iuf" for column in (men, women)]
    if hers != f"wo{his}" or are_numbers[0] != are_numbers[1]:
        return []
    same = [f"I({his} == {hers})"] if {*men} & {*women} else []
    if not all(are_numbers):
        return same
    gaps = np.subtract.outer(men.to_numpy(float), women.to_numpy(float)).ravel()
    couples = market.couples.sum(axis=0).ravel()
    usual = np.quantile(gaps, 0.5, weights=couples, method="inverted_cdf") if couples.any() else 0
    if usual == 0:  # as for codes of education, or of groups that have no order
        return [*same, f"I(abs({his} - {hers}))"]
    return [f"I(abs({his} - {hers} {'-' if usual > 0 else '+'} {abs(usual):.12g}))"]


def _surface(market: Market, his: str, hers: str) -> str | None:
    """A term for the rest of how the partners sort on one attribute, if cells() is not that."""
    columns = market.man_types[his], market.woman_types[hers]
    levels = [column.nunique() for column in columns]
    has_order = all(column.dtype.kind in "iuf" or hasattr(column, "cat") for column in columns)
    if has_order and min(levels) >= _FEWEST_TO_SMOOTH:
        splines = f", k={max(levels)}" if max(levels) < _MOST_SPLINES else ""
        return f"smooth({his}, {hers}{splines})"
    if max(levels) > 2 and tuple(levels) != market.shape[1:]:
        return f"cells({his}, {hers})"
    return None


def _pair_terms(user: Basis) -> list[str]:
    """The user's terms of one column in both partners' attributes, such as a likeness."""
    return [
        user.text_of(term)
        for term, dims in zip(user.terms, user.column_dims, strict=True)
        if dims == {"man", "woman"} and user.terms.count(term) == 1
    ]


def _is_written(text: str, special: list[SpecialTerm]) -> bool:
    """Whether the user has this surface already, with any options and under any wrapper."""

    def form(term: SpecialTerm) -> tuple[bool, str | None, set[str]]:
        return term.wrapper is None, term.surface, {*split_options(term.arguments)[0]}

    wanted = [term for term in split_terms(text)[1] if term.text == text and term.surface]
    return any(form(term) in map(form, special) for term in wanted)
