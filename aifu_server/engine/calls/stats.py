"""Counts a module's calls."""

from bisect import bisect_left

BOUNDS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0)


class CallStats:
    """Holds a histogram of the calls' durations, their sum, and the number of failures."""

    __slots__ = ("buckets", "failures", "seconds")

    def __init__(self) -> None:
        self.buckets = [0] * (len(BOUNDS) + 1)
        """Calls by duration: up to each of `BOUNDS`, then longer."""
        self.failures = 0
        self.seconds = 0.0

    @property
    def calls(self) -> int:
        return sum(self.buckets)

    def add(self, seconds: float, failed: bool) -> None:
        self.buckets[bisect_left(BOUNDS, seconds)] += 1
        self.failures += failed
        self.seconds += seconds
