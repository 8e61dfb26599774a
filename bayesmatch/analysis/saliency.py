"""Indices of mutual attractiveness: the saliency analysis of Dupuy and Galichon (2014)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from bayesmatch.analysis.arguments import Names
from bayesmatch.analysis.measures import Measures
from bayesmatch.analysis.solved.kinds import require_kind
from bayesmatch.analysis.solved.sources import caveats
from bayesmatch.economics.family import as_floats
from bayesmatch.errors import SpecificationError
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.affinity.model import MATRIX, AffinityModel
from bayesmatch.models.fit import Fit, select_draws
from bayesmatch.notes import Note
from bayesmatch.summaries import SAMPLE_DIMS, Summary, row_names

_HEADING = (
    "Saliency: the surplus is the sum over indices of singular_value × his index × her index."
)
_SYMMETRIC = (
    "Saliency: the surplus is the sum over indices of eigenvalue × one partner's index × the "
    "other's. Likes attract where it is positive, and opposites where it is negative."
)
_NOISE = (
    "Noise keeps every {} zero, and enlarges the small ones most. To count the "
    "indices, use bm.compare_ranks or bm.rank_test."
)
_STEADY = 0.8


class Saliency(Measures):
    """The result of `saliency`.

    Attributes
    ----------
    draws : Dataset
        ``singular_value`` and ``share`` over ``index``, and ``loadings_men`` and
        ``loadings_women`` over ``index`` and that side's attributes. A point estimate or a plain
        matrix gives the same as `estimate`. Same-sex couples also have ``eigenvalue``, which is the
        singular value with a sign. The two sides' loadings then differ only by that sign.
    estimate : Dataset
        The same for one matrix: the posterior mean, to which the draws are aligned.
    """

    def __init__(self, draws: xr.Dataset, estimate: xr.Dataset, notes: Sequence[Note]) -> None:
        signed = "eigenvalue" in draws
        listed = draws[["eigenvalue" if signed else "singular_value", "share"]]
        super().__init__(draws, _SYMMETRIC if signed else _HEADING, notes, listed)
        self.estimate = estimate

    def summary(self, var_names: Names | None = None, *, prob: float = 0.9) -> Summary:
        """A DataFrame of the singular values and shares, or of the variables named."""
        arrays = {str(name): self.estimate[name] for name in self._select(var_names)}
        rows = [pd.Series(np.ravel(array), row_names(k, array)) for k, array in arrays.items()]
        table = pd.concat(rows).to_frame("estimate")
        if "draw" not in self.draws.dims:
            return Summary.of(table, [self._heading], self.notes)
        spread = super().summary(var_names, prob=prob)
        heading = [*spread.heading, "The estimate is that of the posterior mean matrix."]
        return Summary.of(table.join(spread), heading, spread.notes)


def saliency(fit: Fit | PointEstimate | ArrayLike, *, draws: int | None = None) -> Saliency:
    """Write the surplus as a sum of products of one index of the man and one of the woman.

    This is the singular value decomposition of the affinity matrix on standardised attributes
    (section IV of the paper), so it does not depend on their units. An index is the sum of a
    side's standardised attributes times its loadings, and its share is its singular value over
    their sum. The man's largest loading is positive. In each draw, the indices take the order and
    the signs that bring them nearest to those of the posterior mean.

    Same-sex partners have the same indices, which are the eigenvectors of their symmetric matrix.

    Parameters
    ----------
    fit : Fit, PointEstimate or matrix
        Of an `AffinityModel`. A matrix has a row for each of the men's attributes.
    draws : int, optional
        Use this many draws of each chain, evenly spaced.

    Examples
    --------
    >>> indices = saliency(fit)
    >>> indices.summary("loadings_men")
    >>> indices["share"]
    """
    matrices, rank, symmetric = _matrices(fit, draws)
    noise = Note(_NOISE.format("eigenvalue away from" if symmetric else "singular value above"))
    mean = matrices.mean([dim for dim in SAMPLE_DIMS if dim in matrices.dims])
    values, men, women = _decompose(mean.to_numpy(), rank, symmetric)
    signs = np.sign(np.take_along_axis(men, np.abs(men).argmax(axis=1)[:, None], 1))
    men, women = men * signs, women * signs
    estimate = _dataset(mean, symmetric, values, men, women)
    if not isinstance(fit, Fit):
        return Saliency(estimate, estimate, [noise] if isinstance(fit, PointEstimate) else [])

    drawn_values, drawn_men, drawn_women = _decompose(matrices.to_numpy(), rank, symmetric)
    likeness = (men @ drawn_men.mT + women @ drawn_women.mT) / 2
    order = np.empty(drawn_values.shape, np.intp)
    for at in np.ndindex(order.shape[:2]):
        order[at] = linear_sum_assignment(np.abs(likeness[at]), maximize=True)[1]
    cosines = np.take_along_axis(likeness, order[..., None], -1)
    signs = np.where(cosines < 0, -1.0, 1.0)
    loadings = (
        np.take_along_axis(side, order[..., None], -2) * signs for side in (drawn_men, drawn_women)
    )
    aligned = _dataset(matrices, symmetric, np.take_along_axis(drawn_values, order, -1), *loadings)
    notes = [*caveats(fit), noise]
    loose = np.flatnonzero(np.abs(cosines).mean(axis=(0, 1, 3)) < _STEADY) + 1
    if loose.size:
        finding = (
            f"The loadings of {'index' if loose.size == 1 else 'indices'} "
            f"{', '.join(map(str, loose))} vary widely between draws, so do not interpret them one "
            "by one."
        )
        values_name = "eigenvalues" if symmetric else "singular values"
        notes.append(
            Note(finding, "small_sample", f"Indices mix when their {values_name} are close.")
        )
    return Saliency(aligned, estimate, notes)


def _matrices(fit: object, draws: int | None) -> tuple[xr.DataArray, int | None, bool]:
    """The affinity matrix or its draws, and the rank and symmetry to which its model holds it."""
    if isinstance(fit, Fit | PointEstimate):
        refusal = SpecificationError(
            "saliency is for a bm.AffinityModel, whose surplus is a matrix of affinities. For "
            "a bm.Model, use bm.sorting."
        )
        model = require_kind(fit.model, AffinityModel, refusal)
        found = select_draws(fit, draws) if isinstance(fit, Fit) else fit.estimates
        return found["affinity"].transpose(..., *MATRIX), model.rank, model.same_sex
    if isinstance(fit, AffinityModel):
        raise SpecificationError("saliency takes an estimate. Pass model.fit() or model.mle().")
    if isinstance(fit, xr.DataArray) and set(fit.dims) == set(MATRIX):
        fit = fit.transpose(*MATRIX).to_pandas()
    values = as_floats(fit, "The affinity matrix")
    if values.ndim != 2 or not np.isfinite(values).all() or not values.any():
        raise SpecificationError(
            "saliency takes a fit, a point estimate, or one matrix of finite numbers, not all 0."
        )
    return xr.DataArray(pd.DataFrame(fit, dtype=float), dims=MATRIX), None, False


def eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of symmetric matrices from the largest in size, and a row for each vector."""
    values, vectors = np.linalg.eigh(matrices)
    order = np.argsort(-np.abs(values), axis=-1)
    rows = np.take_along_axis(vectors.mT, order[..., None], -2)
    return np.take_along_axis(values, order, -1), rows


def _decompose(matrices: np.ndarray, rank: int | None, symmetric: bool) -> tuple[np.ndarray, ...]:
    """The singular values or eigenvalues, and each side's loadings with a row for each index."""
    if symmetric:
        values, vectors = eigen(matrices)
        return values[..., :rank], vectors[..., :rank, :], vectors[..., :rank, :]
    men, values, women = np.linalg.svd(matrices, full_matrices=False)
    return values[..., :rank], men.mT[..., :rank, :], women[..., :rank, :]


def _dataset(
    like: xr.DataArray, symmetric: bool, values: np.ndarray, *loadings: np.ndarray
) -> xr.Dataset:
    dims, sizes = (*like.dims[:-2], "index"), np.abs(values)
    signs = np.where(values < 0, -1.0, 1.0)[..., None]
    return xr.Dataset(
        {
            **({"eigenvalue": (dims, values)} if symmetric else {}),
            "singular_value": (dims, sizes),
            "share": (dims, sizes / sizes.sum(axis=-1, keepdims=True)),
            "loadings_men": ((*dims, MATRIX[0]), loadings[0]),
            "loadings_women": ((*dims, MATRIX[1]), loadings[1] * signs),
        },
        {**like.coords, "index": np.arange(values.shape[-1]) + 1},
    )
