"""The one timer of the benchmarks. It needs no package, so the peers' environment uses it too."""

import timeit


def seconds(function):
    """The best of eleven rounds of at least 0.2 s each, since other work can only slow one."""
    function()
    timer = timeit.Timer(function)
    calls, _ = timer.autorange()
    return min(timer.repeat(11, calls)) / calls
