"""A high quantile of how much longer some work takes in service than it did when it was timed."""

_SHARE = 0.95  # of the ratios lie below the estimate
_STEP = 0.1  # by which it rises at once; it falls twenty times more slowly


class Slowdown:
    """A running estimate between `least` and `most`. Threads may race on it, and lose a step."""

    def __init__(self, start: float, least: float, most: float) -> None:
        self.ratio, self._least, self._most = start, least, most

    def note(self, ratio: float) -> None:
        """One stall moves the estimate only a step, however long it was."""
        moved = self.ratio + _STEP * (_SHARE - (ratio <= self.ratio))
        self.ratio = min(max(moved, self._least), self._most)
