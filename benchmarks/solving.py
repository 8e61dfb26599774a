"""One solve, against textbook IPFP and cupid_matching: python benchmarks/solving.py

Times are processor time on one thread: the median of the rounds, and their range.
"""

import numpy as np
from common import Targets, model_1970
from peer_cupid import cupid_solve
from threadpoolctl import threadpool_limits
from timing import in_turn, seconds

import bayesmatch as bm


def margin_error(result, men, women):
    couples = np.asarray(result.couples)
    totals = np.r_[result.single_men + couples.sum(1), result.single_women + couples.sum(0)]
    return np.abs(totals / np.r_[men, women] - 1).max()


def check_couples(targets, ours, theirs, accuracy):
    """Where nearly everyone marries, an error in the margins is a larger one in the couples."""
    gap = np.abs(np.asarray(ours) / theirs - 1).max()
    targets.check("    the largest relative gap in couples", gap, at_most=1e4 * accuracy)


def textbook_ipfp(surplus, men, women, tolerance):
    """Choo and Siow's couples, and the sweeps taken. The unknowns are the roots of the singles."""
    kernel, hers = np.exp(surplus / 2), np.sqrt(women)
    offers = kernel @ hers
    for sweeps in range(1, 100_000):
        his = 2 * men / (offers + np.sqrt(offers**2 + 4 * men))
        offers = his @ kernel
        hers = 2 * women / (offers + np.sqrt(offers**2 + 4 * women))
        offers = kernel @ hers
        if np.abs(his * (his + offers) / men - 1).max() <= tolerance:  # the women's margins hold
            return his[:, None] * kernel * hers, sweeps
    raise RuntimeError("Textbook IPFP did not converge.")


def against_textbook(targets, label, ratio, *market, tolerance=1e-10):
    result, (couples, sweeps) = bm.solve(*market), textbook_ipfp(*market, tolerance)
    ours, theirs = in_turn(lambda: bm.solve(*market), lambda: textbook_ipfp(*market, tolerance))
    detail = f"{ours} against {theirs} for {sweeps} sweeps to {tolerance:.0e}"
    targets.check(f"{label}, NumPy IPFP", theirs / ours, at_least=ratio, detail=detail)
    targets.check("    our margins' error", margin_error(result, *market[1:]), at_most=tolerance)
    check_couples(targets, result.couples, couples, tolerance)


def against_cupid(targets, label, ratio, surplus, men, women, **scales):
    """The peer stops at the accuracy that both reach. `bm.solve` has no looser setting."""
    tastes = bm.Logit(*scales.values())
    result = bm.solve(surplus, men, women, heterogeneity=tastes)
    error = margin_error(result, men, women)
    ours = seconds(lambda: bm.solve(surplus, men, women, heterogeneity=tastes))
    peer = cupid_solve(max(error, 1e-12), surplus=surplus, men=men, women=women, **scales)
    if peer is None:
        print(f"     {label}: {ours}, margins to {error:.0e}")
        return
    detail = f"{ours} against {peer.seconds}, margins to {error:.0e} and {peer.error:.0e}"
    targets.check(f"{label}, cupid_matching", peer.seconds / ours, at_least=ratio, detail=detail)
    check_couples(targets, result.couples, peer.couples, max(error, peer.error, 1e-12))


def simulated_market(types, rng):
    men, women = rng.uniform(1, 100, (2, types))
    return rng.normal(size=(types, types)), men, women


with Targets() as targets, threadpool_limits(1):
    rng = np.random.default_rng(0)
    small, large = simulated_market(100, rng), simulated_market(1000, rng)
    against_textbook(targets, "TU, 1,000 types", 4, *large)
    against_cupid(targets, "TU, 100 types", 15, *small)
    against_cupid(targets, "TU, 1,000 types", 6, *large)
    model = model_1970("scales")
    best = model.mle().estimates
    inputs = model.inputs({name: array.to_numpy()[None] for name, array in best.items()})
    surplus, _, sigma_men, sigma_women, men, women = (value.squeeze() for value in inputs.values())
    scales = {"sigma_men": sigma_men, "sigma_women": np.full(25, sigma_women)}
    # cupid_matching's inner tolerance is absolute, so it never stops on counts in the millions.
    against_cupid(targets, "scales by age, 1970", 25, surplus, men / 1e6, women / 1e6, **scales)
