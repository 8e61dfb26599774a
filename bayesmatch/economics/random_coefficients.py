"""Random-coefficient logit tastes, by quadrature."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy import special

from bayesmatch.economics.family import Numeric, Operations, Parameter, Values
from bayesmatch.economics.parts import ByPart, TastesByPart, label_of
from bayesmatch.economics.tastes import SIDES, Choice, Descriptor, Options, by_option
from bayesmatch.errors import NotIdentifiedError, SpecificationError
from bayesmatch.native.elementary import compiled, dot, exp, store
from bayesmatch.notes import Note

Indices: TypeAlias = "Descriptor | list[Descriptor] | Mapping[str, Descriptor]"
_DEFAULT_NODES = (21, 11, 7)  # for one index, for two, and for more
_MAX_POINTS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class RandomCoefficients(TastesByPart, tag="RandomCoefficients"):
    """Logit tastes, plus a personal weight on each of some indices of the partner.

    Someone's shock for type y is Σ σ ξ z_y + T ε_y, where each index z has an independent ξ of
    their own and ε is Gumbel (Galichon and Salanié 2022). Staying single has z = 0. As T falls to
    zero with one uniform ξ, this becomes the mixed model of their 2012 paper, Example 3.

    Parameters
    ----------
    men_index, women_index : str, list or dict
        z. `men_index` describes the women's types as men see them: an attribute's name, an
        expression such as ``"(woman_age - 28) / 7"``, or a number for each type. For several
        indices, give a dict of these by name. A list of them is named by attribute or by place.
    men, women : float, array, str, Prior or dict
        That side's spread σ >= 0, for all or for each type; 0 is logit. A formula estimates
        log σ. The default estimates one σ for each index, and suits an index of about unit size.
        Several indices each get their own by the same rule, or by a dict of rules, and the
        posterior then has names like ``spread_men_age``.
    distribution : {"normal", "uniform"}
        Of ξ: standard normal, or uniform from 0 to 1.
    logit_scale : float
        T, which is not estimated.
    nodes : int, optional
        Points of the Gaussian quadrature along each index: by default 21 for one index, 11 for
        two and 7 for more. More are needed as σ z / T grows: a warning says when they are too few.

    Examples
    --------
    >>> RandomCoefficients({"age": "(woman_age - 28) / 7", "degree": "woman_degree"}, "man_degree")
    """

    men_index: Indices
    women_index: Indices
    men: ByPart = "1"
    women: ByPart = "1"
    distribution: Literal["normal", "uniform"] = "normal"
    logit_scale: float = 1.0
    nodes: int | None = None

    whole = (
        Parameter("spread_men", "men", "man", "log", 1.0, 0.5, closed=0.0),
        Parameter("spread_women", "women", "woman", "log", 1.0, 0.5, closed=0.0),
    )
    descriptor = "index"

    def __post_init__(self) -> None:
        for side in SIDES:
            self._pair_spreads_with_indices(side)
        super().__post_init__()
        if self.distribution not in ("normal", "uniform"):
            raise SpecificationError(
                f"distribution is {self.distribution!r}. Use 'normal' or 'uniform'."
            )
        most = max(len(self.of_side(side)) for side in SIDES)
        if self.nodes is None:
            object.__setattr__(self, "nodes", _DEFAULT_NODES[min(most, 3) - 1])
        if not (isinstance(self.nodes, Integral) and 2 <= self.nodes <= 1000):
            raise SpecificationError(f"nodes is {self.nodes!r}. Give a whole number, 2 to 1000.")
        if (points := int(self.nodes) ** most) > _MAX_POINTS:
            raise SpecificationError(
                f"{self.nodes} nodes along each of {most} indices are {points:,} points, and the "
                f"limit is {_MAX_POINTS:,}. Use fewer nodes or fewer indices."
            )
        if not (isinstance(self.logit_scale, Real) and 0 < self.logit_scale < math.inf):
            raise SpecificationError(
                f"logit_scale is {self.logit_scale!r}. Give a positive number."
            )

    def _pair_spreads_with_indices(self, side: str) -> None:
        """With several indices, make both them and their spreads dicts, in one order."""
        indices, spreads = _by_name(getattr(self, f"{side}_index")), getattr(self, side)
        if isinstance(spreads, Mapping):
            spreads = {label_of(name): spread for name, spread in spreads.items()}
            if indices is None or spreads.keys() != indices.keys():
                named = "one index" if indices is None else f"the indices {list(indices)}"
                raise SpecificationError(
                    f"{side} has spreads for {list(spreads)}, but {side}_index has {named}. Give "
                    "both as dicts with the same names."
                )
        if indices is not None:
            own = {
                name: spreads[name] if isinstance(spreads, dict) else spreads for name in indices
            }
            object.__setattr__(self, f"{side}_index", indices)
            object.__setattr__(self, side, own)

    def resolve(self, look_up: Callable[[str, Descriptor], Descriptor]) -> Self:
        def each(side: str, value: Indices) -> Indices:
            if isinstance(value, dict):
                return {name: look_up(side, index) for name, index in value.items()}
            return look_up(side, value)  # type: ignore[arg-type]

        return super().resolve(each)  # type: ignore[arg-type]

    def _indices(self, side: str, options: int | None = None) -> np.ndarray:
        """Shape (indices, options)."""
        given, name = getattr(self, f"{side}_index"), f"{side}_index"
        if given is None:
            raise SpecificationError(f"{name} is None. Name the attribute that {side} weigh.")
        indices = list(given.values()) if isinstance(given, dict) else [given]
        options = np.size(indices[0]) if options is None else options
        return np.array([by_option(index, name, side, options, True) for index in indices])

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes along one index, and the logs of their weights."""
        normal = self.distribution == "normal"
        rule = special.roots_hermitenorm if normal else special.roots_sh_legendre
        nodes, weights = rule(self.nodes)
        return nodes[weights > 0], np.log(weights[weights > 0] / weights.sum())

    def structure(self, side: str, options: int) -> np.ndarray:
        """The rank, T, the number of points, and then their log weights, their ξ and the z."""
        indices, (nodes, log_weights) = self._indices(side, options), self._rule()
        points = np.array(list(itertools.product(range(len(nodes)), repeat=len(indices))))
        head = [min(len(points), options), self.logit_scale, len(points)]
        with_single = np.pad(indices, ((0, 0), (0, 1)))
        parts = log_weights[points].sum(axis=1), nodes[points].ravel(), with_single.ravel()
        return np.concatenate([head, *parts])

    def check_estimable(self, side: str, options: int, estimated: Collection[Parameter]) -> None:
        """Normal coefficients show only in the covariance of the shocks, Σ σ² z z′."""
        pairs = zip(self.of_side(side), self._indices(side, options), strict=True)
        covariances: list[np.ndarray] = []
        for parameter, index in pairs:
            if parameter in estimated:
                covariances.append(np.outer(index, index).ravel() / (index @ index or 1.0))
                if np.linalg.matrix_rank(covariances, tol=1e-9) < len(covariances):
                    raise NotIdentifiedError(
                        f"The index of {parameter.name} is zero, or adds nothing to the earlier "
                        f"ones in {side}_index. Remove it, or fix its spread at a number."
                    )

    def doubts(self, values: Values) -> list[Note]:
        """A warning of too few nodes. The error is near exp(−2π² / (reach spacing)): 2% at 5."""
        found, (nodes, _) = [], self._rule()
        spacing = nodes[len(nodes) // 2] - nodes[len(nodes) // 2 - 1]
        for side in SIDES:
            for parameter, index in zip(self.of_side(side), self._indices(side), strict=True):
                spread = np.max(values[parameter])
                if spread * np.ptp(np.append(index, 0)) / self.logit_scale * spacing > 5:
                    finding = (
                        f"With {parameter.name} at {spread:.3g}, {self.nodes} nodes are too few "
                        f"for a {self.distribution} coefficient, and counts may be off by several "
                        "percent."
                    )
                    advice = f"Raise nodes, or centre {side}_index on zero."
                    found.append(Note(finding, "approximation", advice, [parameter.name]))
        return found

    def utilities(self, xp: Operations, side: str, odds: np.ndarray, values: Values) -> Numeric:
        return self.logit_scale * xp.data(odds)

    @staticmethod
    def choose(
        utility: Options, parameters: np.ndarray, structure: np.ndarray, out: Choice
    ) -> float:
        log_chance, sensitivity, diagonal, left, right = out
        k, d, count, inverse = utility.size, parameters.size, int(structure[2]), 1.0 / structure[1]
        log_weights, rest = structure[3 : 3 + count], structure[3 + count :]
        nodes = rest[: count * d].reshape(count, d)
        indices = rest[count * d : (count + k + 1) * d].reshape(d, k + 1)
        # `shares` holds the log chance of each point and option, and later the point's share.
        shares, chances = np.empty((count, k + 1)), np.empty((count, k + 1))
        total, expected = np.zeros(k + 1), 0.0
        log_chance.fill(-np.inf)
        for q in range(count):
            joint, chance, best, everything = shares[q], chances[q], 0.0, 0.0
            for y in range(k):
                joint[y] = utility[y] * inverse
            joint[k] = 0.0
            for j in range(d):
                weight = parameters[j] * nodes[q, j] * inverse
                for y in range(k):
                    joint[y] += weight * indices[j, y]
            for y in range(k):
                best = max(best, joint[y])
            for y in range(k + 1):
                chance[y] = exp(joint[y] - best)
                everything += chance[y]
            log_everything = best + math.log(everything)
            expected += exp(log_weights[q]) * log_everything
            for y in range(k + 1):
                chance[y] *= 1.0 / everything
                joint[y] += log_weights[q] - log_everything
                log_chance[y] = max(log_chance[y], joint[y])
        for q in range(count):
            for y in range(k + 1):
                shares[q, y] = exp(shares[q, y] - log_chance[y])
                total[y] += shares[q, y]
        for y in range(k + 1):
            log_chance[y] += math.log(total[y])
            total[y] = inverse / total[y]
        sensitivity.fill(0.0)
        for q in range(count):
            for y in range(k + 1):
                shares[q, y] *= total[y]
            for j in range(d):
                mean = dot(chances[q], indices[j])
                for y in range(k + 1):
                    sensitivity[j, y] += shares[q, y] * nodes[q, j] * (indices[j, y] - mean)
        diagonal.fill(inverse)
        _factorise(shares, chances, left, right)
        return expected / inverse


@compiled
def _factorise(
    shares: np.ndarray, chances: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """left′ right = shares′ chances: as they are, or multiplied out if the points are many."""
    rank, options = right.shape
    if len(shares) == rank:
        for q in range(rank):
            store(shares[q], left[q])
            store(chances[q], right[q])
        return
    left.fill(0.0)
    for j in range(options):
        right[j, j] = 1.0
        for q in range(len(shares)):
            chance = chances[q, j]
            for y in range(options + 1):
                left[j, y] += chance * shares[q, y]


def _by_name(indices: Indices) -> dict[str, Descriptor] | None:
    """Several indices as a dict, or None for a single one."""
    if isinstance(indices, Mapping):
        return {label_of(name): index for name, index in indices.items()}
    if not isinstance(indices, list | tuple):
        return None
    if not any(isinstance(index, str) or np.ndim(index) for index in indices):  # type: ignore[arg-type]
        return None
    names = [
        index if isinstance(index, str) and index.isidentifier() else str(k + 1)
        for k, index in enumerate(indices)
    ]
    if len(set(names)) < len(names):
        raise SpecificationError(f"The indices {indices!r:.60} repeat one. Give each once.")
    return dict(zip(names, indices, strict=True))
