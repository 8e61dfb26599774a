"""On how many indices couples sort: the rank of the affinity matrix."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmatch.analysis.arguments import Workers
from bayesmatch.analysis.comparison import compare, fit_all
from bayesmatch.analysis.saliency import eigen
from bayesmatch.analysis.solved.kinds import model_of, require_kind
from bayesmatch.errors import ConvergenceError, SpecificationError
from bayesmatch.fitting.point_estimate import PointEstimate
from bayesmatch.models.affinity.model import AffinityModel
from bayesmatch.models.fit import Fit
from bayesmatch.notes import Note
from bayesmatch.summaries import Summary

_LEVEL = 0.05


def compare_ranks(
    model: AffinityModel | Iterable[Fit],
    ranks: Iterable[int] | None = None,
    executor: Workers = None,
    **options: Any,
) -> Summary:
    """Choose the number of indices by how well each rank predicts couples that are left out.

    Parameters
    ----------
    model : AffinityModel, or a list of its fits with different ranks
    ranks : list of int, optional
        By default all. Each takes a fit.
    executor, **options
        As in `fit_many`.

    Returns
    -------
    DataFrame with a row for each rank
        The columns of `compare`, where ``elpd`` is the gain over random matching. ``chosen`` marks
        the lowest rank that the best does not clearly beat: by more than 4 log points and two
        standard errors.
    """
    if isinstance(model, AffinityModel | Fit):
        model = affinity_model(model, "compare_ranks")
        ranks = range(1, min(len(model.men), len(model.women)) + 1) if ranks is None else ranks
        wanted = list(ranks) if isinstance(ranks, Iterable) else [ranks]
        priors = {key: prior for key, prior in model.priors.items() if key == "affinity_sd"}
        if priors != model.priors:
            raise SpecificationError(
                "Models of low rank have only the prior affinity_sd. Drop the others, as with "
                "model.replace(priors=None)."
            )
        models = {rank: model.replace(rank=rank, sparse=False) for rank in wanted}
        _check_ranks(list(models))
        fits: dict[Any, Fit] = fit_all(models, executor, options)
    else:
        given = model.values() if isinstance(model, Mapping) else model
        listed = list(given) if isinstance(given, Iterable) else [given]
        own = [affinity_model(fit, "compare_ranks").rank for fit in listed]
        _check_ranks(own)
        fits = dict(zip(own, listed, strict=True))
    by_name = {f"rank {rank}": fits[rank] for rank in sorted(fits)}
    compared = compare(by_name, progressbar=options.get("progressbar", True))
    table = compared.drop(columns="rank").loc[[f"rank {rank}" for rank in sorted(fits)]]
    table = table.set_axis(pd.Index(sorted(fits), name="rank"))
    chosen = (-table["elpd_diff"] <= np.maximum(2 * table["dse"], 4)).idxmax()
    notes = list(compared.notes)
    if table["elpd"].max() <= max(2 * table["se"][table["elpd"].idxmax()], 4):
        finding = "No rank clearly beats random matching, so couples may not sort at all."
        notes.append(Note(finding, "small_sample"))
    sample = fits[chosen].model
    if chosen == max(fits) < min(map(len, sample.labels("affinity"))):
        notes.append(
            Note("The highest rank tried was chosen.", "assumption", "Try higher ones too.")
        )
    heading = f"Rank {chosen} is the lowest that predicts about as well as the best."
    return Summary.of(table.assign(chosen=table.index == chosen), [heading], notes)


def _check_ranks(ranks: Sequence[int | None]) -> None:
    if len(ranks) < 2 or None in ranks or len(set(ranks)) < len(ranks):
        raise SpecificationError(
            f"The ranks to compare are {ranks}. Give two or more different ones, which needs two "
            "or more attributes a side."
        )


def affinity_model(given: object, function: str) -> AffinityModel:
    """The affinity model that `function` was given, or that of the estimate that it was given."""
    model = model_of(given)
    refusal = f"{function} is for a bm.AffinityModel, and was given a {type(model).__name__}."
    return require_kind(model, AffinityModel, SpecificationError(refusal))


def rank_test(model: AffinityModel | Fit | PointEstimate) -> Summary:
    """The Wald test of each rank of the affinity matrix against a higher one.

    It is the test of Kleibergen and Paap (2006), as in section V of Dupuy and Galichon (2014):
    the part of the maximum likelihood estimate beyond its first r indices is compared with its
    covariance under the survey's design. Priors play no part. For same-sex couples that part is
    symmetric, so with m indices left it has m (m + 1) / 2 degrees of freedom.

    Parameters
    ----------
    model : AffinityModel, or its fit or point estimate

    Returns
    -------
    DataFrame with a row for each rank from 0, which is random matching
        ``statistic``, ``degrees_of_freedom`` and ``p_value``. Read down to the first rank that is
        not rejected: the rows below it are conservative.
    """
    free = affinity_model(model, "rank_test")
    if free.sparse or free.rank is not None:
        free = free.replace(sparse=False, rank=None, priors=None)
    estimate = model if isinstance(model, PointEstimate) else free.mle()
    if not estimate.converged:
        raise ConvergenceError(
            "The rank test needs the maximum likelihood estimate, which was not found. Use fewer "
            "attributes, or bm.compare_ranks."
        )
    affinity = estimate.estimates["affinity"].to_numpy()
    deviations = estimate.deviations["affinity"].reshape(-1, affinity.size)
    covariance, rows = deviations.T @ deviations, []
    entries = affinity_model(estimate, "rank_test").entries
    if estimate.degrees_of_freedom < 2 * entries.size:
        raise SpecificationError(
            f"The rank test needs the covariance of {entries.size} affinities, and the clusters "
            f"give it only {estimate.degrees_of_freedom:.0f} degrees of freedom. Use fewer "
            "attributes, or bm.compare_ranks."
        )
    full = min(affinity.shape)
    for rank in range(full):
        beyond = _beyond(affinity, rank, entries.symmetric)
        rest = beyond @ affinity.ravel()
        statistic = rest @ np.linalg.solve(beyond @ covariance @ beyond.T, rest)
        rows.append((statistic, rest.size, _tail(statistic, rest.size, estimate)))
    table = pd.DataFrame(rows, columns=["statistic", "degrees_of_freedom", "p_value"])
    kept = table.index[table["p_value"] > _LEVEL]
    verdict = (
        f"Rank {kept[0]} is the lowest that is not rejected"
        if len(kept)
        else f"Every rank below {full}, the highest possible, is rejected"
    )
    return Summary.of(
        table.rename_axis("rank"), [f"Wald tests. {verdict} at the {_LEVEL:.0%} level."]
    )


def _beyond(affinity: np.ndarray, rank: int, symmetric: bool) -> np.ndarray:
    """Rows that take the flattened matrix to its free entries beyond the first indices."""
    if not symmetric:
        men, _, women = np.linalg.svd(affinity)
        return np.kron(men[:, rank:].T, women[rank:])
    rest = eigen(affinity)[1][rank:]
    rows, columns = np.triu_indices(len(rest))
    return np.kron(rest, rest)[rows * len(rest) + columns]


def _tail(statistic: float, size: int, estimate: PointEstimate) -> float:
    """The p-value of a Wald test. With clusters it is Hotelling's, for an estimated covariance."""
    freedom = estimate.degrees_of_freedom
    if np.isinf(freedom):
        return stats.chi2.sf(statistic, size)
    return stats.f.sf(statistic * (freedom - size + 1) / (freedom * size), size, freedom - size + 1)
