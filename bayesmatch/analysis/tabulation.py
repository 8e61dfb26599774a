"""The measures of sorting that need only the couples, tabulated by one attribute."""

import numpy as np
import pandas as pd

from bayesmatch.notes import Note

_MAX_NUMBERS = 25_000_000  # in one table by level, over all draws and markets


class Tabulation:
    """Each type's value of an attribute, and the figures that any matching of the types gives.

    Parameters
    ----------
    his, hers : Series
        The value of each of the men's types, and of the women's.
    alike : ndarray, optional
        Ones where a man and a woman have the same value. Without it, they are not compared.
    tables : int
        The number of matchings for which tables by level are to be kept. 0 asks for none.
    has_sides : bool
        False for same-sex partners, of whom neither is the one who marries up.

    Attributes
    ----------
    dims, coords : dict
        The dimensions of each figure that is a table by level, and their labels.
    notes : list of Note
        Why any figure is left out.
    """

    def __init__(
        self,
        his: pd.Series,
        hers: pd.Series,
        alike: np.ndarray | None,
        tables: int,
        has_sides: bool,
    ) -> None:
        self.columns = str(his.name), str(hers.name)
        self.dims: dict[str, tuple[str, ...]] = {}
        self.coords: dict[str, list] = {}
        self.notes: list[Note] = []
        self._alike = alike
        self._his_is_higher: np.ndarray | None = None
        if alike is not None and has_sides:
            self._compare(his, hers)
        self._members: list[np.ndarray] = []
        if tables:
            self._add_tables(his, hers, tables)

    def _compare(self, his: pd.Series, hers: pd.Series) -> None:
        ranks = _common_ranks(his, hers)
        if ranks is None:
            finding = "No shares who marry up or down: the two sides' values are not in one order."
            self.notes.append(Note(finding, "omitted", "Read with order=."))
        else:
            self._his_is_higher = (ranks[0][:, None] > ranks[1]).astype(float)

    def _add_tables(self, his: pd.Series, hers: pd.Series, tables: int) -> None:
        codes, labels = zip(*(pd.factorize(one, sort=True) for one in (his, hers)), strict=True)
        if tables * len(labels[0]) * len(labels[1]) > _MAX_NUMBERS:
            finding = "No ratio_to_random or odds ratios: they would be too large."
            self.notes.append(Note(finding, "omitted", "Use fewer draws, or fewer levels."))
            return
        self._members = [np.eye(len(own))[code] for code, own in zip(codes, labels, strict=True)]
        every = tuple(f"{column}_level" for column in self.columns)
        self.dims["ratio_to_random"] = every
        self.coords |= {dim: own.tolist() for dim, own in zip(every, labels, strict=True)}
        if all(has_order(column) and column.nunique() > 1 for column in (his, hers)):
            self.dims |= dict.fromkeys(("odds_ratio", "collapsed_odds_ratio"), self.columns)
            self.coords |= {
                k: own[:-1].tolist() for k, own in zip(self.columns, labels, strict=True)
            }

    @property
    def is_empty(self) -> bool:
        """Whether it gives no figure, so that no matching need be found for its sake."""
        return self._alike is None and not self._members

    def __call__(self, couples: np.ndarray) -> dict[str, np.ndarray]:
        """The figures of couples of shape (..., men, women)."""
        found: dict[str, np.ndarray] = {}
        husbands, wives = couples.sum(axis=-1), couples.sum(axis=-2)
        total = husbands.sum(axis=-1)
        if self._alike is not None:
            actual = np.vecdot(couples, self._alike).sum(axis=-1) / total
            random = np.sum(husbands @ self._alike * wives, axis=-1) / total**2
            found = {"homogamy": actual, "random_homogamy": random}
            found["homogamy_ratio"] = actual / random
            if self._his_is_higher is not None:
                hers_is_higher = 1 - self._alike - self._his_is_higher
                for name, cells in (("up", self._his_is_higher), ("down", hers_is_higher)):
                    found[f"women_marry_{name}"] = np.vecdot(couples, cells).sum(axis=-1) / total
        if self._members:
            with np.errstate(divide="ignore", invalid="ignore"):
                found |= self._by_level(self._members[0].T @ couples @ self._members[1])
        return found

    def _by_level(self, table: np.ndarray) -> dict[str, np.ndarray]:
        husbands, wives = table.sum(axis=-1, keepdims=True), table.sum(axis=-2, keepdims=True)
        random = husbands * wives / husbands.sum(axis=-2, keepdims=True)
        found = {"ratio_to_random": table / random}
        if "odds_ratio" not in self.dims:
            return found
        corners = table[..., :-1, :-1], table[..., 1:, 1:], table[..., :-1, 1:], table[..., 1:, :-1]
        men, women = (np.tri(count - 1, count) for count in table.shape[-2:])  # up to each cut
        sides = (men, women), (1 - men, 1 - women), (men, 1 - women), (1 - men, women)
        quadrants = [rows @ table @ columns.T for rows, columns in sides]
        for name, cells in (("odds_ratio", corners), ("collapsed_odds_ratio", quadrants)):
            both_low, both_high, hers_high, his_high = cells
            found[name] = (both_low / hers_high) * (both_high / his_high)
        return found


def has_order(column: pd.Series) -> bool:
    """Whether its levels have neighbours: numbers, ordered categories, or any two labels."""
    return column.dtype.kind in "biuf" or hasattr(column, "cat") or column.nunique() == 2


def _common_ranks(his: pd.Series, hers: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """Numbers that put both sides' values in one order, if they have one."""
    if his.dtype.kind in "biuf" and hers.dtype.kind in "biuf":
        return his.to_numpy(float), hers.to_numpy(float)
    if not (hasattr(his, "cat") and hasattr(hers, "cat")):
        return None
    shorter, longer = sorted((his.cat.categories, hers.cat.categories), key=len)
    places = longer.get_indexer(shorter)
    if (places < 0).any() or (np.diff(places) < 0).any():
        return None
    return longer.get_indexer(his), longer.get_indexer(hers)
