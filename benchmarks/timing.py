"""The one timer of the benchmarks. It needs no package, so the peers' environment uses it too."""

import timeit
from statistics import median


def seconds(function):
    """The median over seven rounds of at least 0.2 s each, after a first call."""
    function()
    timer = timeit.Timer(function)
    calls, _ = timer.autorange()
    return median(timer.repeat(7, calls)) / calls
