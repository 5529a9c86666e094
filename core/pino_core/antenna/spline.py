"""The not-a-knot cubic spline, as weights on its samples.

It equals SciPy's `CubicSpline`, whose import would be a fifth of the time that a server takes to
start.
"""

import numpy as np
from numpy.typing import ArrayLike

from pino_core.support.arrays import Integers, Real


class Spline:
    """Maps places (...) to the weights (..., F) of the samples at F rising knots.

    The end pieces go on past the ends. Two knots give a line, and three a parabola.
    """

    def __init__(self, knots: Real) -> None:
        self._knots, self._steps = knots, np.diff(knots)
        self._samples = np.eye(len(knots))
        self._curvatures = _curvatures(self._steps)

    def __call__(self, places: ArrayLike) -> Real:
        piece, step, left, right = self._locate(places)
        line = left * self._samples[piece] + right * self._samples[piece + 1]
        bend = (left**3 - left) * self._curvatures[piece]
        bend += (right**3 - right) * self._curvatures[piece + 1]
        weights: Real = line + step**2 / 6 * bend
        return weights

    def slope(self, places: ArrayLike) -> Real:
        """The weights' derivatives."""
        piece, step, left, right = self._locate(places)
        bend = (1 - 3 * left**2) * self._curvatures[piece]
        bend += (3 * right**2 - 1) * self._curvatures[piece + 1]
        slopes: Real = (self._samples[piece + 1] - self._samples[piece]) / step + step / 6 * bend
        return slopes

    def _locate(self, places: ArrayLike) -> tuple[Integers, Real, Real, Real]:
        """Each place's piece, and (..., 1) its length and the shares of its left and right knot."""
        at = np.asarray(places, np.float64)
        piece = np.asarray(np.searchsorted(self._knots[1:-1], at))
        step = self._steps[piece, None]
        right = (at[..., None] - self._knots[piece, None]) / step
        return piece, step, 1 - right, right


def _curvatures(steps: Real) -> Real:
    """(F, F) the second derivative at each knot, as weights on the samples."""
    count = len(steps) + 1
    system, bends = np.eye(count), np.zeros((count, count))
    for n in range(1, count - 1):  # the slope is continuous at each inner knot
        before, after = steps[n - 1], steps[n]
        system[n, n - 1 : n + 2] = before / (before + after), 2, after / (before + after)
        bends[n, n - 1 : n + 2] = 1 / before, -1 / before - 1 / after, 1 / after
        bends[n] *= 6 / (before + after)
    if count == 3:
        system[0, 1] = system[2, 1] = -1
    elif count > 3:  # and so is the third derivative, at the second knot from each end
        system[0, :3] = np.array([steps[1], -steps[:2].sum(), steps[0]]) / steps[:2].sum()
        system[-1, -3:] = np.array([steps[-1], -steps[-2:].sum(), steps[-2]]) / steps[-2:].sum()
    return np.asarray(np.linalg.solve(system, bends), np.float64)
