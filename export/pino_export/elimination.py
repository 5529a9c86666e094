"""The circuit solve and its adjoint as ONNX operators, which have no solve and no complex type.

Ports are eliminated three at a time, by Purcell's vector method. Keep one current pattern for each
port still to come, and last one for the feed. Each drives its own port with one ampere, and leaves
no voltage across the ports that are done. With R the voltages that they leave across the next
three ports, and U the first three patterns,

    Y = R_head⁻¹ U,    patterns ← patterns_tail − R_tail Y.

The feed's pattern ends as the solution. The work is that of an LU factorisation, nearly all in
matrix products, and the 3×3 inverses are by cofactors, so the graph stays small.

A complex vector is two rows, real then imaginary. A complex factor a is [[Re, −Im], [Im, Re]].
"""

import itertools
from dataclasses import dataclass

import numpy as np

from pino_core.support.arrays import Complex, Real
from pino_export.graph_builder import GraphBuilder

BLOCK = 3

AS_FACTOR = np.array([[[1.0, 0], [0, 1]], [[0, -1], [1, 0]]])
"""[part, row, column]: the 2×2 factors of 1 and of j."""

_SIDE = 2 * BLOCK
_WIDTH = 2 * _SIDE  # one pattern's voltages as factors: (row, port, column)
_DETERMINANT_SCALE = 1e-6  # centres the squared determinant in float32 for 1e-4 to 1e8 ohm


@dataclass(frozen=True)
class Solution:
    """The currents (M, 2, 1 + 3 · blocks), and each block's Y and part of Z for the adjoint."""

    currents: str
    stages: list[tuple[str, str]]


def num_blocks(num_switches: int) -> int:
    return -(-num_switches // BLOCK)


def solve(g: GraphBuilder, impedance: str, loads: str, probes: int, switches: int) -> Solution:
    """i = [1; −(Z_PP + diag loads)⁻¹ z_PA] for Z (Q+1, Q+1, 2) and loads (M, Q).

    Uncoupled ports, which carry no current, fill the last block.
    """
    size = num_blocks(switches) * BLOCK
    patterns = g.op("Expand", np.append(np.zeros(2 * size), [1, 0])[:, None], [probes, 1, 1])
    stages = []
    panels = _panels(g, impedance, switches)
    for n, diagonal in enumerate(_diagonals(g, loads, probes, switches)):
        done, left = 1 + n * BLOCK, 1 + size - n * BLOCK  # the feed counts in both
        coupling = g.reshape(g.slice(panels[n], 0, done, axis=2), 2 * done, _WIDTH)
        own = g.op("Slice", panels[n], [0, done], [1, done + left], [1, 2])
        voltages = g.op("MatMul", g.reshape(patterns, probes, left, 2 * done), coupling)
        voltages = g.reshape(g.op("Add", voltages, own), probes, -1)
        head, tail = g.split(voltages, [_SIDE**2, (left - BLOCK) * _WIDTH], axis=1)

        drive = g.op("Expand", np.kron(np.eye(left, BLOCK), [[1], [0]]), [probes, 1, 1])
        patterns = g.op("Concat", patterns, drive, axis=2)
        first, rest = g.split(patterns, [_SIDE, 2 * left - _SIDE], axis=1)
        solved = g.op("MatMul", _invert(g, g.op("Add", head, diagonal), probes), first)
        patterns = g.op("Sub", rest, g.op("MatMul", g.reshape(tail, probes, -1, _SIDE), solved))
        stages.append((solved, coupling))
    return Solution(patterns, stages)


def load_gradient(g: GraphBuilder, solution: Solution, seed: str, probes: int) -> str:
    """(M, 3 · blocks) −∂f/∂loads from `seed`, which is ∂f/∂currents: the stages in reverse."""
    size = len(solution.stages) * BLOCK
    adjoints: list[str] = []
    for n, (solved, coupling) in reversed(list(enumerate(solution.stages))):
        adjoints.insert(0, g.op("MatMul", seed, g.op("Transpose", solved, perm=[0, 2, 1])))
        if n > 0:
            back = g.op("Gemm", g.reshape(adjoints[0], probes, _WIDTH), coupling, transB=1)
            kept = g.slice(seed, 0, 1 + n * BLOCK, axis=2)
            seed = g.op("Sub", kept, g.reshape(back, probes, 2, -1))
    # A load adds its current, as a factor, to the voltage across its own port.
    adjoint = g.reshape(g.op("Concat", *adjoints, axis=2), probes, 2, size, 2)
    adjoint = g.reshape(g.op("Transpose", adjoint, perm=[0, 1, 3, 2]), probes, 4, size)
    currents = g.slice(solution.currents, 1, 1 + size, axis=2)
    factors = g.op("MatMul", AS_FACTOR.reshape(2, 4).T, currents)
    return g.op("ReduceSum", g.op("Mul", adjoint, factors), [1], keepdims=0)


def _panels(g: GraphBuilder, impedance: str, switches: int) -> list[str]:
    """For each block, (1, 2, ports + 1, 12) its voltages per real and imaginary ampere at a port.

    The last port is a zero, which stands for the feed's pattern: that drives no port to come.
    """
    blocks = num_blocks(switches)
    spare = blocks * BLOCK - switches
    rows = g.op("Pad", g.slice(impedance, 1, 1 + switches, axis=0), [0, 0, 0, spare, spare + 1, 0])
    rows = g.op("Transpose", g.reshape(rows, blocks, BLOCK, -1, 2), perm=[0, 2, 1, 3])
    products = np.einsum("srx,pxc,jk->sjprkc", AS_FACTOR, AS_FACTOR, np.eye(BLOCK))
    panels = g.op(
        "MatMul", g.reshape(rows, blocks, 1, -1, _SIDE), products.reshape(2, _SIDE, _WIDTH)
    )
    return g.split(panels, [1] * blocks, axis=0)


def _diagonals(g: GraphBuilder, loads: str, probes: int, switches: int) -> list[str]:
    """For each block, (M, 36) its loads on the diagonal of a 6×6 matrix."""
    blocks = num_blocks(switches)
    if spare := blocks * BLOCK - switches:
        loads = g.op("Concat", loads, np.full((probes, spare), 100.0), axis=1)
    place = [_as_factors(np.diag(unit)) for unit in np.eye(BLOCK)]
    diagonals = g.op("MatMul", g.reshape(loads, -1, BLOCK), np.array(place))
    return g.split(g.reshape(diagonals, probes, -1), [_SIDE**2] * blocks, axis=1)


def _invert(g: GraphBuilder, matrix: str, probes: int) -> str:
    """(M, 6, 6) the inverses of complex 3×3 matrices (M, 36), as adjugate over determinant."""
    left, right, gather = _adjugate_terms()
    products = g.op("Mul", g.op("MatMul", matrix, left), g.op("MatMul", matrix, right))
    adjugate = g.op("MatMul", products, gather * _DETERMINANT_SCALE)
    partners, gather = _determinant_terms()
    products = g.op("Mul", adjugate, g.op("MatMul", matrix, partners))
    conjugate = g.op("MatMul", products, gather / 2)  # a factor's squares sum to twice |a|²
    reciprocal = g.op("Div", conjugate, g.op("ReduceSumSquare", conjugate, axes=[1]))
    inverse = g.op("MatMul", g.reshape(adjugate, probes, -1, 2), g.reshape(reciprocal, -1, 2, 2))
    return g.reshape(inverse, probes, _SIDE, _SIDE)


def _adjugate_terms() -> tuple[Real, Real, Real]:
    """Constants such that adj(A) = ((A · left) ⊙ (A · right)) · gather."""
    left, right, gather = [], [], []
    for i, j, (shift, sign), p, q in itertools.product(
        range(BLOCK), range(BLOCK), ((1, 1), (2, -1)), range(2), range(2)
    ):
        left.append(_part(i + 1, j + shift, p))
        right.append(_part(i + 2, j - shift, q))
        term = np.zeros((BLOCK, BLOCK), complex)
        term[j, i] = sign * 1j ** (p + q)
        gather.append(_as_factors(term))
    return np.array(left).T, np.array(right).T, np.array(gather)


def _determinant_terms() -> tuple[Real, Real]:
    """Constants such that conj(det A) = (adj(A) ⊙ (A · partners)) · gather, as a factor.

    The first two rows of adj(A) times the first column of A are det A's two parts.
    """
    partners, gather = np.zeros((_SIDE, _SIDE, _SIDE**2)), np.zeros((_SIDE, _SIDE, 4))
    for row, k in itertools.product(range(2), range(_SIDE)):
        partners[row, k] = _part(k // 2, 0, k % 2)
        gather[row, k] = AS_FACTOR[row].T.ravel()
    return partners.reshape(_SIDE**2, -1).T, gather.reshape(-1, 4)


def _part(row: int, column: int, part: int) -> Real:
    """(36,) picks an entry's real or imaginary part. Rows and columns wrap round."""
    selector = np.zeros((BLOCK, 2, BLOCK, 2))
    selector[row % BLOCK, part, column % BLOCK, 0] = 1
    return selector.ravel()


def _as_factors(matrix: Complex) -> Real:
    """(36,) a complex 3×3 matrix as a real 6×6 one."""
    factors = np.kron(matrix.real, AS_FACTOR[0]) + np.kron(matrix.imag, AS_FACTOR[1])
    return np.asarray(factors, np.float64).ravel()
