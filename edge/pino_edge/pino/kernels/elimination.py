"""Eight complex systems solved at once, one in each lane, so nothing is ever shuffled.

Arrays are counted in cells: a vector of real parts, then one of imaginary parts. A system has its
unknown ports first and the feed last, in rows of `stride_for` cells. There is no pivoting, which
a passive network does not need.
"""

from typing import Any

from numpy.typing import NDArray

from pino_core.support.jit import fused, tight_kernel
from pino_core.support.simd import CELL, LANES, Vector, fill, load, store

Cells = NDArray[Any]
Pair = tuple[Vector, Vector]


@fused
def stride_for(num_unknowns: int) -> int:
    """The rows and columns of a system: the unknowns and the feed, padded to an even number."""
    return (num_unknowns + 2) // 2 * 2


@fused
def get(cells: Cells, at: int) -> Pair:
    return load(cells, at * CELL), load(cells, at * CELL + LANES)


@fused
def put(cells: Cells, at: int, value: Pair) -> None:
    store(cells, at * CELL, value[0])
    store(cells, at * CELL + LANES, value[1])


@fused
def put_number(cells: Cells, at: int, value: complex) -> None:
    put(cells, at, (fill(cells, value.real), fill(cells, value.imag)))


@fused
def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@fused
def _less_product(total: Pair, a: Pair, b: Pair) -> Pair:
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@fused
def _reciprocal(a: Pair) -> Pair:
    scale = 1 / (a[0] * a[0] + a[1] * a[1])
    return a[0] * scale, 0 - a[1] * scale


@fused
def _less_dot(total: Pair, system: Cells, at: int, step: int, x: Cells, span: range) -> Pair:
    """total − Σ system[at + k · step] · x[k + 1] over k in `span`, in four independent sums."""
    real, imag = total
    more_real = more_imag = fill(x, 0)
    for k in span:
        a, b = get(system, at + k * step), get(x, k + 1)
        real -= a[0] * b[0]
        imag -= a[0] * b[1]
        more_real += a[1] * b[1]
        more_imag -= a[1] * b[0]
    return real + more_real, imag + more_imag


@tight_kernel
def factor(system: Cells, num_unknowns: int, is_symmetric: bool) -> None:
    """Crout's LU in place: U has a unit diagonal, and L's is stored as its reciprocals.

    Four entries are summed together, so that each value loaded is used twice. In a symmetric
    system L's columns are U's rows before their division, which halves the work, and nothing
    below the diagonal is read.
    """
    stride = stride_for(num_unknowns)
    for i in range(0, num_unknowns, 2):
        upper, lower = i * stride, (i + 1) * stride
        for j in range(i if is_symmetric else 0, stride, 2):
            a, b = get(system, upper + j), get(system, upper + j + 1)
            c, d = get(system, lower + j), get(system, lower + j + 1)
            for k in range(min(i, j)):
                left, right = get(system, k * stride + j), get(system, k * stride + j + 1)
                above = get(system, upper + k)
                a, b = _less_product(a, above, left), _less_product(b, above, right)
                below = get(system, lower + k)
                c, d = _less_product(c, below, left), _less_product(d, below, right)
            if j < i:
                corner = get(system, j * stride + j + 1)
                b, d = _less_product(b, a, corner), _less_product(d, c, corner)
            elif j == i:
                a, c = _reciprocal(a), b if is_symmetric else c
                b = _times(b, a)
                d = _reciprocal(_less_product(d, c, b))
            else:
                pivot, corner = get(system, upper + i), get(system, lower + i)
                left, right = _times(a, pivot), _times(b, pivot)
                c, d = _less_product(c, corner, left), _less_product(d, corner, right)
                if is_symmetric:
                    put(system, j * stride + i, a)
                    put(system, j * stride + i + 1, c)
                    put(system, (j + 1) * stride + i, b)
                    put(system, (j + 1) * stride + i + 1, d)
                pivot = get(system, lower + i + 1)
                a, b, c, d = left, right, _times(c, pivot), _times(d, pivot)
            put(system, upper + j, a)
            put(system, upper + j + 1, b)
            put(system, lower + j, c)
            put(system, lower + j + 1, d)


@tight_kernel
def solve_currents(system: Cells, num_unknowns: int, currents: Cells) -> None:
    """From the factors, write one ampere for the feed and then the unknown ports' currents."""
    stride = stride_for(num_unknowns)
    put_number(currents, 0, 1.0)
    for i in range(num_unknowns - 1, -1, -1):
        feed = get(system, i * stride + num_unknowns)
        later = range(i + 1, num_unknowns)
        total = _less_dot((0 - feed[0], 0 - feed[1]), system, i * stride, 1, currents, later)
        put(currents, i + 1, total)


@tight_kernel
def solve_transposed(system: Cells, num_unknowns: int, x: Cells) -> None:
    """Replace x by (LU)⁻ᵀ x. As with the currents, the unknowns begin at its second cell."""
    stride = stride_for(num_unknowns)
    for k in range(num_unknowns):
        put(x, k + 1, _less_dot(get(x, k + 1), system, k, stride, x, range(k)))
    for k in range(num_unknowns - 1, -1, -1):
        total = _less_dot(get(x, k + 1), system, k, stride, x, range(k + 1, num_unknowns))
        put(x, k + 1, _times(total, get(system, k * stride + k)))
