"""Priors of an affinity matrix: independent entries, a sparse matrix, or one of low rank."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayesmatch.data.couples import Couples
from bayesmatch.errors import SpecificationError
from bayesmatch.models.affinity.entries import FreeEntries
from bayesmatch.notes import Note
from bayesmatch.terms.arrays import Array, Draws, total
from bayesmatch.terms.priors import Prior, PriorTable
from bayesmatch.terms.sources import Source
from bayesmatch.terms.unknowns import Independent, Quadratic, Shrunk

_SHELL = 25  # see LowRank
_CLEAR = 5.0  # log points


@dataclass(frozen=True)
class Pilot:
    """A rough estimate, which places the sampler's coordinates and has no effect on the posterior.

    It is the Gaussian closed form. Its entries have a covariance near men ⊗ women.
    """

    affinity: np.ndarray
    men: np.ndarray
    women: np.ndarray

    @classmethod
    def of(cls, couples: Couples) -> "Pilot":
        """From the canonical correlations ρ, since each pair of indices has A = ρ / (1 − ρ²)."""
        left, rho, right = np.linalg.svd(couples.moments, full_matrices=False)
        rho = np.minimum(rho, 0.99)
        men, women = (np.linalg.inv(side.root).T for side in (couples.men, couples.women))
        spreads = [
            back @ (np.eye(len(v)) + v * (rho**2 / (1 - rho**2)) @ v.T) @ back.T
            for back, v in ((men, left), (women, right.T))
        ]
        affinity = men @ (left * (rho / (1 - rho**2))) @ right @ women.T
        return cls(affinity, spreads[0] / couples.sample_size, spreads[1])

    def likelihood(self, basis: np.ndarray) -> Quadratic:
        """What the couples say of each entry of A @ basis."""
        information = 1 / np.outer(np.diag(self.men), np.diag(basis.T @ self.women @ basis))
        return Quadratic(information.ravel(), (information * (self.affinity @ basis)).ravel())


def _shrunk(source: Source, block: Shrunk, sd: Array, likelihood: Quadratic) -> Array:
    information, slope = source.xp.data(likelihood.information), source.xp.data(likelihood.slope)
    return source.shrunk(block, sd, Quadratic(information, slope))


class MatrixPrior(ABC):
    """A prior of the matrix, and of any scales of its own.

    Attributes
    ----------
    scales : dict
        The prior of each such scale, by its name in the posterior.
    notes : list of Note
        What to read the posterior with.
    """

    def __init__(self, couples: Couples) -> None:
        self.pilot = Pilot.of(couples)
        self.entries = FreeEntries(couples)
        self.shape = self.entries.shape
        self.notes: list[Note] = []
        self.scales: dict[str, Independent] = {}

    def _add_scale(self, name: str, default: Prior, priors: PriorTable) -> None:
        prior = priors.find(name, ()) or default
        if prior.bounds[0] < 0:
            raise SpecificationError(
                f"{name} is a standard deviation, so {prior} must be positive. Use HalfNormal, "
                "Exponential or LogNormal."
            )
        self.scales[name] = Independent(name, [prior], is_sd=True)

    def build(self, source: Source) -> Array:
        """The matrix."""
        scales = [
            source.report(name, source.independent(block, variables=[name])[..., 0])[..., None]
            for name, block in self.scales.items()
        ]
        return source.report("affinity", self._matrix(source, *scales))

    @abstractmethod
    def _matrix(self, source: Source, *scales: Array) -> Array:
        """The matrix, given the scales in the order that they were added."""

    @abstractmethod
    def unknowns_at(self, matrices: np.ndarray) -> Draws:
        """Values of the blocks that give these matrices. Where many do, any one will serve."""

    def describe(self) -> list[tuple[str, str]]:
        """The key and the text of each prior."""
        return [(name, repr(block.priors[0])) for name, block in self.scales.items()]


class Entries(MatrixPrior):
    """Each entry has a prior of its own. The default's tails leave room for strong sorting."""

    def __init__(self, couples: Couples, priors: PriorTable) -> None:
        super().__init__(couples)
        self._common = priors.find("affinity", ()) or Prior("StudentT", nu=4, mu=0, sigma=1)
        self._own = {names[0]: self._find(priors, names) for names in self.entries.names}
        self._block = Independent("affinity", list(self._own.values()))
        self._start = self.entries.of(self.pilot.affinity)

    def _find(self, priors: PriorTable, names: list[str]) -> Prior:
        """The prior of the entry that has these names."""
        found = {name: priors.find("affinity", [name], whole=False) for name in names}
        given = [(name, prior) for name, prior in found.items() if prior]
        for name, prior in given[1:]:
            if prior != given[0][1]:
                raise SpecificationError(
                    f"affinity[{given[0][0]}] and affinity[{name}] are one entry of a symmetric "
                    "matrix, and have different priors. Give one."
                )
        return given[0][1] if given else self._common

    def _matrix(self, source: Source, *scales: Array) -> Array:
        as_they_are = [] if self.entries.symmetric else ["affinity"]
        values = source.independent(self._block, source.xp.data(self._start), as_they_are)
        return self.entries.matrix(source.xp, values)

    def unknowns_at(self, matrices: np.ndarray) -> Draws:
        return {"affinity": self.entries.of(matrices)}

    def describe(self) -> list[tuple[str, str]]:
        own = [(f"affinity[{k}]", repr(p)) for k, p in self._own.items() if p != self._common]
        return [("affinity", f"{self._common}, for each entry"), *own]


class Horseshoe(MatrixPrior):
    """The regularised horseshoe of Piironen and Vehtari (2017).

    An entry is Normal with 1 / sd² = 1 / (global × local)² + 1 / slab², where its local scale is
    half-Cauchy. The global scale's default expects as many large entries as a diagonal has.
    """

    def __init__(self, couples: Couples, priors: PriorTable) -> None:
        super().__init__(couples)
        size, large = self.entries.size, min(self.shape)
        odds = large / max(size - large, 1)
        scale = float(f"{odds / math.sqrt(couples.sample_size):.2g}")
        self._add_scale("affinity_scale", Prior("HalfCauchy", beta=scale), priors)
        self._add_scale("affinity_slab", Prior("LogNormal", mu=0, sigma=0.75), priors)
        self._local = Independent("affinity_local", [Prior("HalfCauchy", beta=1)] * size)
        self._block = Shrunk("affinity", size)
        cells, copies = self.pilot.likelihood(np.eye(self.shape[1])), self.entries.copies
        self._likelihood = Quadratic(cells.information @ copies, cells.slope @ copies)

    def _matrix(self, source: Source, *scales: Array) -> Array:
        overall, slab = scales
        free = overall * source.independent(self._local)
        sd = free / source.xp.math.sqrt(1.0 + (free / slab) ** 2)
        return self.entries.matrix(source.xp, _shrunk(source, self._block, sd, self._likelihood))

    def unknowns_at(self, matrices: np.ndarray) -> Draws:
        values = self.entries.of(matrices)
        return {"affinity": values, "affinity_local": np.ones(values.shape)}

    def describe(self) -> list[tuple[str, str]]:
        return [("affinity", "regularised horseshoe"), *super().describe()]


class LowRank(MatrixPrior):
    """A = U V', where V is uniform among orthonormal frames and U has Normal(0, sd) entries.

    V is a Gaussian matrix W after Gram and Schmidt's process. Three things spare the sampler the
    directions that leave A alone, and none changes the prior of A. W is written in the pilot's
    singular vectors. It is rotated to be triangular, which puts the power r − k on its k-th
    diagonal entry (Leung and Drton 2016). And its density gains a power of det W'W, which holds
    its columns near one length, since the span of W is independent of W'W.
    """

    def __init__(self, couples: Couples, priors: PriorTable, rank: int) -> None:
        super().__init__(couples)
        self.rank = rank
        self._add_scale("affinity_sd", Prior("HalfNormal", sigma=1), priors)
        basis, self._likelihood = self._start(couples)
        self._loadings = Shrunk("affinity", len(self._likelihood.slope))
        self._bases = [np.ascontiguousarray(basis[:, k:]) for k in range(rank)]

    def _start(self, couples: Couples) -> tuple[np.ndarray, Quadratic]:
        """A basis whose first columns are near V, and what the couples then say of U."""
        basis = np.linalg.svd(self.pilot.affinity)[2].T
        return basis, self.pilot.likelihood(basis[:, : self.rank])

    def _matrix(self, source: Source, *scales: Array) -> Array:
        (sd,) = scales
        flat = _shrunk(source, self._loadings, sd, self._likelihood)
        loadings = source.xp.reshape(flat, 1, (self.shape[0], self.rank))
        columns = self._frame(source).items()
        return total([loadings[..., k, None] * column[..., None, :] for k, column in columns])

    def unknowns_at(self, matrices: np.ndarray) -> Draws:
        frame = np.linalg.svd(matrices)[2][:, : self.rank].mT
        return {"affinity": (matrices @ frame).reshape(len(matrices), -1)} | _frames(frame)

    def _frame(self, source: Source) -> dict[int, Array]:
        """The columns of V."""
        xp, q, rank = source.xp, self.shape[1], self.rank
        frame: dict[int, Array] = {}
        for k in reversed(range(rank)):
            if source.has_coordinates:
                on_the_shell = Quadratic(np.zeros(q - k), math.sqrt(_SHELL + q) * np.eye(q - k)[0])
                free = _shrunk(source, Shrunk(f"frame_{k}", q - k), 1.0, on_the_shell)
                column = xp.apply(self._bases[k], free)
            else:
                free = column = source.shrunk(Shrunk(f"affinity_frame_{k}", q), 1.0)
            for other in frame.values():
                column = column - other * (other * column).sum(-1)[..., None]
            square = (column**2).sum(-1)
            frame[k] = column / xp.math.sqrt(square)[..., None]
            source.add_log_density(_SHELL / 2 * xp.math.log(square))
            if k < rank - 1:
                source.add_log_density((rank - 1 - k) / 2 * xp.math.log(free[..., 0] ** 2))
        return frame

    def describe(self) -> list[tuple[str, str]]:
        text = f"U V' of rank {self.rank}, with V orthonormal and U ~ Normal(0, affinity_sd)"
        return [("affinity", text), *super().describe()]


class SymmetricLowRank(LowRank):
    """A = V S V', where S is the symmetric part of a matrix of Normal(0, sd) entries.

    So eigenvalues take either sign. No rotation changes the distribution of S, which lets V be
    drawn as in `LowRank`. The unknowns are the diagonal of S, and √2 times the entries above it.
    """

    def _start(self, couples: Couples) -> tuple[np.ndarray, Quadratic]:
        # The indices that add most to the likelihood. Between those of opposite sign lies a valley.
        rho, vectors = np.linalg.eigh(couples.moments)
        order = np.argsort(-np.abs(rho))
        rho, vectors = np.clip(rho[order], -0.99, 0.99), vectors[:, order]
        self.notes = self._rivals(rho, couples.sample_size)
        indices = np.linalg.solve(couples.men.root.T, vectors)
        basis, triangle = np.linalg.qr(indices)
        kept = triangle[: self.rank, : self.rank]
        core = kept * (rho / (1 - rho**2))[: self.rank] @ kept.T
        men, women = (np.diag(basis.T @ v @ basis) for v in (self.pilot.men, self.pilot.women))
        rows, columns = np.triu_indices(self.rank)
        information = 1 / (men[rows] * women[columns])
        values = core[rows, columns] * np.where(rows == columns, 1.0, math.sqrt(2))
        return basis, Quadratic(information, information * values)

    def _rivals(self, rho: np.ndarray, sample_size: float) -> list[Note]:
        """A note if an index that is left out could replace the last one, across such a valley."""
        gains, last = -sample_size / 2 * np.log1p(-(rho**2)), self.rank - 1
        rival = max(gains[self.rank :][rho[self.rank :] * rho[last] < 0], default=0.0)
        if rival < max(_CLEAR, 0.85 * gains[last] - _CLEAR):
            return []
        finding = (
            f"At rank {self.rank}, an index on which likes attract and one on which opposites do "
            "fit about equally well, and the draws may show only one of them."
        )
        return [Note(finding, "rival_mode", "Raise the rank.", ["affinity"])]

    def unknowns_at(self, matrices: np.ndarray) -> Draws:
        values, vectors = np.linalg.eigh(matrices)
        kept = np.argsort(-np.abs(values))[:, : self.rank]
        rows, columns = np.triu_indices(self.rank)
        core = np.take_along_axis(values, kept, -1)[:, rows] * (rows == columns)
        return {"affinity": core} | _frames(np.take_along_axis(vectors, kept[:, None, :], -1))

    def _matrix(self, source: Source, *scales: Array) -> Array:
        (sd,) = scales
        core, frame = _shrunk(source, self._loadings, sd, self._likelihood), self._frame(source)
        halves: list[list[Array]] = [[] for _ in frame]
        for entry, (k, j) in enumerate(combinations_with_replacement(range(self.rank), 2)):
            halves[k].append(core[..., entry, None] * (0.5 if k == j else 0.5**0.5) * frame[j])
        pairs = [(frame[k], total(parts)) for k, parts in enumerate(halves)]
        return total([_outer(left, right) + _outer(right, left) for left, right in pairs])

    def describe(self) -> list[tuple[str, str]]:
        text = f"V S V' of rank {self.rank}, with V orthonormal and S symmetric, of sd affinity_sd"
        return [("affinity", text), *super().describe()[1:]]


def _frames(columns: np.ndarray) -> Draws:
    """Orthonormal columns, shape (draws, attributes, rank), by the names of their blocks."""
    return {f"affinity_frame_{k}": columns[..., k] for k in range(columns.shape[-1])}


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]
