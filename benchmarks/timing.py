"""The one timer of the benchmarks. It needs no package, so the peers' environments use it too."""

import time
import timeit
from statistics import median

ROUNDS = 11


class Timing(float):
    """The median of some rounds, in seconds. It prints with their range."""

    def __new__(cls, rounds):
        rounds = [float(one) for one in rounds]
        timing = super().__new__(cls, median(rounds))
        timing.rounds = rounds
        return timing

    def __getnewargs__(self):
        return (self.rounds,)

    def per(self, count):
        """The time of one of this many parts."""
        return Timing(one / count for one in self.rounds)

    def __str__(self):
        unit, size = ("s", 1) if self >= 1 else ("ms", 1e-3) if self >= 1e-3 else ("µs", 1e-6)
        middle, low, high = (
            f"{float(f'{one / size:.3g}'):,g}" for one in (self, min(self.rounds), max(self.rounds))
        )
        return f"{middle} {unit} ({low} to {high})"


def in_turn(*functions):
    """The processor time of a call of each, over rounds of at least 0.2 s.

    The functions take turns, so that other work on the machine slows them alike.
    """
    timers = []
    for function in functions:
        function()
        timer = timeit.Timer(function, timer=time.process_time)
        timers.append((timer, timer.autorange()[0]))
    rounds = [[timer.timeit(calls) / calls for timer, calls in timers] for _ in range(ROUNDS)]
    return [Timing(own) for own in zip(*rounds, strict=True)]


def seconds(function):
    """The processor time of one call, as a `Timing`."""
    return in_turn(function)[0]
