"""Seeded random markets, and the equilibrium conditions written apart from the solver."""

import numpy as np

import bayesmatch as bm


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def easy_market(seed, X=4, Y=3):
    rng = np.random.default_rng(seed)
    return {
        "surplus": rng.normal(0, 2, (X, Y)),
        "men": rng.uniform(1, 100, X),
        "women": rng.uniform(1, 100, Y),
        "gap": rng.normal(0, 1, (X, Y)),
    }


def assert_same(left, right, rtol=1e-10):
    for field in ("couples", "single_men", "single_women"):
        np.testing.assert_allclose(getattr(left, field), getattr(right, field), rtol=rtol)


def hard_market(seed):
    """Arguments of `solve` from the whole range that the solver is meant to cover."""
    rng = np.random.default_rng(seed)
    X, Y = rng.integers(1, rng.choice([4, 15, 61]), size=2)
    width = rng.choice([1, 5, 20, 40])
    surplus = rng.uniform(-width, width, (X, Y))
    spread = rng.choice([3, 1e3, 1e6])
    men, women = log_uniform(rng, 1, spread, X), log_uniform(rng, 1, spread, Y)
    if seed % 5 == 0:  # nearly everyone marries
        surplus = rng.uniform(rng.choice([20, 35]), 40, (X, Y))
        women *= men.sum() / women.sum()
    scales = [
        (1.0, 1.0),
        (log_uniform(rng, 0.05, 20),) * 2,
        tuple(log_uniform(rng, 0.05, 20, 2)),
        (log_uniform(rng, 0.05, 20, X), log_uniform(rng, 0.05, 20, Y)),
    ][rng.integers(4)]
    by_cell = (X, Y) if rng.random() < 0.5 else None
    frontier = [
        bm.TU(),
        bm.ETU(tau=log_uniform(rng, 1e-3, 1e6, by_cell)),
        bm.NTU(),
        bm.LTU(weight=rng.uniform(0.02, 0.98, by_cell)),
    ][seed % 4]
    return {
        "surplus": surplus,
        "men": men,
        "women": women,
        "frontier": frontier,
        "heterogeneity": bm.Logit(*scales),
        "gap": rng.normal(0, rng.choice([0, 1, 5]), (X, Y)),
    }


def psi(frontier, t, r):
    """The frontier as the papers write it, in extended precision."""
    t, r = np.longdouble(t), np.longdouble(r)
    if isinstance(frontier, bm.ETU):
        tau = np.longdouble(frontier.tau)
        return tau * (np.logaddexp(t / tau, r / tau) - np.log(np.longdouble(2)))
    if isinstance(frontier, bm.LTU):
        return frontier.weight * t + (1 - frontier.weight) * r
    return np.maximum(t, r) if isinstance(frontier, bm.NTU) else t + r


def errors(result, surplus, men, women, frontier, heterogeneity, gap):
    """The largest relative error in a margin, and the largest |Ψ|."""
    margins = max(
        np.abs((result.single_men + result.couples.sum(1)) / men - 1).max(),
        np.abs((result.single_women + result.couples.sum(0)) / women - 1).max(),
    )
    U = np.reshape(heterogeneity.men, (-1, 1)) * (result.log_couples.T - result.log_single_men).T
    V = heterogeneity.women * (result.log_couples - result.log_single_women)
    return margins, np.abs(psi(frontier, U - (surplus + gap) / 2, V - (surplus - gap) / 2)).max()
