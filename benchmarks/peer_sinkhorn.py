"""NumPy, POT and ott-jax as peers of the affinity gradient, which is the fitted E[x y'].

Each starts from the solution at the mode, and is told beforehand the fewest sweeps that bring
every margin within the tolerance, so it spends nothing on a test of its own. Each is run in double
and in single precision. A *solver* takes the matrix and the number of sweeps, and returns the
moments and the scalings u and v of the matching u_i exp(x_i'Ay_j) v_j.
"""

from functools import partial
from importlib.metadata import version

import numpy as np
from peer_environment import run_peer, serve
from timing import in_turn

PRECISIONS = {"double": np.float64, "single": np.float32}
REQUIREMENTS = {"POT": "POT>=0.9.1,<0.10", "ott-jax": "ott-jax==0.6.0"}
MAX_SWEEPS = 30


def numpy_solver(x, y, men, women, u, v):
    def solve(affinity, sweeps):
        kernel, rows = x @ affinity @ y.T, u
        np.exp(kernel, out=kernel)
        for _ in range(sweeps):
            columns = women / (rows @ kernel)
            rows = men / (kernel @ columns)
        return (x.T * rows) @ (kernel @ (y * columns[:, None])), rows, columns

    return solve


def pot_solver(x, y, men, women, u, v):
    """Its warm start is the logs of the scalings."""
    import ot

    options = {"stopThr": 0.0, "warn": False, "log": True, "warmstart": (np.log(u), np.log(v))}

    def solve(affinity, sweeps):
        cost = -x @ affinity @ y.T
        matching, log = ot.sinkhorn(men, women, cost, 1.0, numItermax=sweeps, **options)
        return x.T @ matching @ y, log["u"], log["v"]

    return solve


def ott_solver(x, y, men, women, u, v):
    """Compiled by JAX, on a stored kernel. Its default, log-sum-exp in every sweep, is slower."""
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    jax.config.update("jax_enable_x64", True)

    @partial(jax.jit, static_argnums=1)
    def solve(affinity, sweeps):
        kernel = jax.numpy.exp(x @ affinity @ y.T)
        problem = LinearProblem(Geometry(kernel_matrix=kernel, epsilon=1.0), men, women)
        counts = dict.fromkeys(("inner_iterations", "min_iterations", "max_iterations"), sweeps)
        found = Sinkhorn(lse_mode=False, **counts)(problem, init=(u, v))
        rows, columns = jax.numpy.exp(found.f), jax.numpy.exp(found.g)
        return (x.T * rows) @ (kernel @ (y * columns[:, None])), rows, columns

    return lambda affinity, sweeps: jax.block_until_ready(solve(affinity, sweeps))


SOLVERS = {"NumPy": numpy_solver, "POT": pot_solver, "ott-jax": ott_solver}


def peer_gradients(name, **problem):
    """The results of `measure` for this peer; None if it cannot be run."""
    if name not in REQUIREMENTS:
        return measure(name, **problem)
    return run_peer(name, REQUIREMENTS[name], __file__, peer=name, **problem)


def measure(peer, matrices, tolerance, **market):
    """The version; and by precision, the rounds' times for all matrices, the sweeps and moments."""
    calls, sweeps, moments = [], [], []
    for kind in PRECISIONS.values():
        solve = SOLVERS[str(peer)](**{name: array.astype(kind) for name, array in market.items()})
        counts = [_fewest_sweeps(solve, matrix, kind, tolerance, **market) for matrix in matrices]
        call = partial(_solve_all, solve, matrices.astype(kind), counts)
        calls.append(call), sweeps.append(counts), moments.append(call())
    rounds = [timing.rounds for timing in in_turn(*calls)]
    return {"version": version(str(peer)), "rounds": rounds, "sweeps": sweeps, "moments": moments}


def _solve_all(solve, matrices, counts):
    return [solve(matrix, count)[0] for matrix, count in zip(matrices, counts, strict=True)]


def _fewest_sweeps(solve, affinity, kind, tolerance, x, y, men, women, **_):
    kernel = np.exp(x @ affinity @ y.T)
    for sweeps in range(1, MAX_SWEEPS + 1):
        u, v = (np.asarray(one, float) for one in solve(affinity.astype(kind), sweeps)[1:])
        margins = np.r_[u * (kernel @ v) / men, v * (u @ kernel) / women]
        if np.abs(margins - 1).max() <= tolerance:
            return sweeps
    raise RuntimeError(f"The margins are not within {tolerance:.0e} after {MAX_SWEEPS} sweeps.")


if __name__ == "__main__":
    serve(measure)
