"""Between channel vectors and their modes, without BLAS, whose threads can stall a request."""

import numpy as np

from pino_core.support.arrays import Complex, Real
from pino_core.support.jit import tight_kernel


@tight_kernel
def _multiply(rows: Real, matrix: Real, products: Real) -> None:
    for n in range(len(rows)):
        for k in range(len(matrix)):
            factor = rows[n, k]
            for column in range(matrix.shape[1]):
                products[n, column] += factor * matrix[k, column]


class LinearMap:
    """Multiplies rows by one complex matrix, kept as a real one so that the loop vectorises."""

    def __init__(self, matrix: Complex) -> None:
        pairs = np.ascontiguousarray(np.stack([matrix, 1j * matrix], axis=1))
        self._matrix: Real = pairs.view(np.float64).reshape(2 * len(matrix), -1)

    def __call__(self, rows: Complex) -> Complex:
        """rows (..., n) · matrix (n, m)."""
        flat = np.ascontiguousarray(rows, np.complex128).reshape(-1, rows.shape[-1])
        products = np.zeros((len(flat), self._matrix.shape[1]))
        _multiply(flat.view(np.float64), self._matrix, products)
        return products.view(np.complex128).reshape(*rows.shape[:-1], -1)
