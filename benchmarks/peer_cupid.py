"""cupid_matching 1.3 as a peer. It pins an old NumPy, so it runs in an environment of its own."""

from typing import NamedTuple

import numpy as np
from peer_environment import run_peer, serve
from timing import Timing, seconds


class Solved(NamedTuple):
    seconds: Timing
    couples: np.ndarray
    error: float  # the largest in a margin, relatively


def cupid_solve(accuracy, **arrays):
    """Its solve at the loosest tolerance that is this accurate; None if it cannot be run.

    Where no tolerance is, the accuracy is twice the least error that it reaches.
    """
    found = run_peer("cupid_matching", "cupid_matching==1.3", __file__, accuracy=accuracy, **arrays)
    return found and Solved(Timing(found["rounds"]), found["couples"], float(found["error"]))


def _solve(accuracy, surplus, men, women, sigma_men=None, sigma_women=None, derivatives=False):
    from cupid_matching import ipfp_solvers

    solver, inputs = ipfp_solvers.ipfp_homoskedastic_solver, [surplus, men, women]
    if sigma_men is not None:
        solver = ipfp_solvers.ipfp_heteroskedastic_solver
        inputs += [sigma_men, sigma_women]
    errors = {}
    for tolerance in 10.0 ** -np.arange(4, 15):
        _, his, hers = solver(*inputs, tol=tolerance)
        errors[tolerance] = np.abs(np.r_[his / men, hers / women]).max()
        if errors[tolerance] <= accuracy:
            break
    else:
        accuracy = 2 * np.nanmin(list(errors.values()))
    tolerance = max(tried for tried, error in errors.items() if error <= accuracy)
    taken = seconds(lambda: solver(*inputs, tol=tolerance, gr=bool(derivatives)))
    couples = solver(*inputs, tol=tolerance)[0].muxy
    return {"rounds": taken.rounds, "couples": couples, "error": errors[tolerance]}


if __name__ == "__main__":
    serve(_solve)
