"""The log density and its gradient on the 1970 table: python benchmarks/gradient.py

Each is the machine code that NUTS calls, reached from Python through ctypes, on one thread.
Times are processor time: the median of the rounds, and their range.
"""

import ctypes

import numba
import numpy as np
import nutpie
from common import FAMILIES, Targets, gradient_seconds, model_1970, sampler_callback
from peer_cupid import cupid_solve
from peer_scan import scan_model
from threadpoolctl import threadpool_limits
from timing import seconds

from bayesmatch.native.elementary import OPTIONS, exp


@numba.njit(**OPTIONS)
def unavoidable(surplus, matrix, repeats):
    """An exponential for each cell, and one Schur complement with its factorisation."""
    kernel, total = np.empty(surplus.size), 0.0
    for repeat in range(repeats):
        for cell in range(surplus.size):
            kernel[cell] = exp(surplus[cell] + 1e-9 * repeat)
        square = kernel.reshape(25, 25)
        total += np.linalg.cholesky(matrix + square.T @ square)[0, 0]
    return total


def by_address(compiled):
    """The function that nutpie calls, reached through ctypes as the package's own is."""
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)
    call, buffers = kind(compiled.compiled_logp_func.address), np.empty((3, compiled.n_dim))
    arguments = (
        compiled.n_dim,
        *(row.ctypes.data for row in buffers),
        compiled.user_data.ctypes.data,
    )

    def density(point):
        buffers[0] = point
        call(*arguments)
        return float(buffers[2, 0]), buffers[1].copy()

    density.size = compiled.n_dim
    return density


with Targets() as targets, threadpool_limits(1):
    models = {name: model_1970(name) for name in FAMILIES}
    callbacks = {name: sampler_callback(model) for name, model in models.items()}
    compiled = nutpie.compile_pymc_model(scan_model(models["TU"], whitened=True))
    scan = by_address(compiled)
    np.testing.assert_allclose(scan(np.ones(30))[1], callbacks["TU"](np.ones(30))[1], atol=1e-7)

    times = {
        name: gradient_seconds(callback) for name, callback in (callbacks | {"scan": scan}).items()
    }
    best = {name: array.to_numpy()[None] for name, array in models["TU"].mle().estimates.items()}
    surplus, *_, men, women = (value.squeeze() for value in models["TU"].inputs(best).values())
    if cupid := cupid_solve(1e-12, surplus=surplus, men=men, women=women, derivatives=True):
        times["cupid"] = cupid.seconds
    times["floor"] = seconds(lambda: unavoidable(surplus.ravel() / 2, np.eye(25), 100)).per(100)
    for name, time in times.items():
        print(f"     {name}: {time}")
    if cupid:
        ratio = cupid.seconds / times["TU"]
        targets.check("cupid_matching's derivatives over TU", ratio, at_least=100)
    targets.check("scan over TU", times["scan"] / times["TU"], at_least=4)
    for name, most in (("ETU", 3), ("scales", 3), ("nested", 10)):
        targets.check(f"{name} over TU", times[name] / times["TU"], at_most=most)
    print(f"TU is {times['TU'] / times['floor']:.1f} times its floor.")
