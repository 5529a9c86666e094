"""From filters to the rows of a scene, with the interferers' uncertainty among them.

A coder w hears from an interferer |w·ĉ|² + w P wᴴ on average, for the estimate ĉ and its
covariance P. A null that ignores the second term is dug where the interferer may not be. So the
sum of the covariances enters the scene as further interferers. Each slows the search, so only the
few directions that typical coders hear most are kept, and the rest is added to the noise.
"""

import numpy as np

from pino_core.support.arrays import Complex
from pino_core.support.jit import kernel

NUM_ERROR_ROWS = 3

_POWER_ITERATIONS = 3


@kernel
def _apply(matrix: Complex, vector: Complex, product: Complex) -> None:
    for i in range(len(matrix)):
        total = 0j
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        product[i] = total


@kernel
def error_rows(covariances: Complex, typical: Complex, rows: Complex) -> float:
    """Write rows r whose Σ |w·r|² is most of w (Σ P) wᴴ, and never more.

    Args:
        covariances: (G, J, modes, modes).
        typical: (modes, modes) the mean of wᴴw over typical coders.
        rows: (G, any number, modes).

    Returns:
        What typical coders hear of the rest, summed over the G subcarriers.
    """
    size, rest = len(typical), 0.0
    error = np.empty((size, size), np.complex128)
    probe, row = np.empty(size, np.complex128), np.empty(size, np.complex128)
    for tone in range(len(covariances)):
        error[:] = 0
        for source in range(covariances.shape[1]):
            for i in range(size):
                for j in range(size):
                    error[i, j] += covariances[tone, source, i, j]
        for k in range(rows.shape[1]):
            loudest, heard = 0, 0.0
            for i in range(size):
                if error[i, i].real * typical[i, i].real > heard:
                    loudest, heard = i, error[i, i].real * typical[i, i].real
            row[:] = 0
            row[loudest] = 1
            for _ in range(_POWER_ITERATIONS):
                _apply(typical, row, probe)
                _apply(error, probe, row)
                spread = 0.0
                for i in range(size):
                    spread += (probe[i].conjugate() * row[i]).real
                for i in range(size):
                    row[i] = row[i] * (1 / np.sqrt(spread)) if spread > 0 else 0j
            for i in range(size):
                rows[tone, k, i] = row[i]
                for j in range(size):
                    error[i, j] -= row[i] * row[j].conjugate()
        for i in range(size):
            for j in range(size):
                rest += (error[i, j] * typical[j, i]).real
    return max(rest, 0.0)
