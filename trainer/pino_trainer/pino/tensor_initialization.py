"""Module 1, tensor initialization: x = {Re H_V, Im H_V}, of shape (2, 2K, 2K).

The paper stacks M copies of x. They give M equal outputs, so one copy stands for them all.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from pino_core.channels.fading import complex_normal
from pino_core.support.arrays import Complex

MIN_SIDE = 33
"""ResNet-50 halves its input five times, and its last batch norm needs more than one pixel."""
MAX_SIDE = 256
"""An epoch's cost grows with the input's area, so a larger H_V is cropped."""


def virtual_channel(channel: Complex, rng: np.random.Generator) -> Complex:
    """A Rayleigh H_V with H_V e_T = g, or its first `MAX_SIDE` rows if it has more.

    H_V = W + (g − W e_T) e_Tᵀ, for e_T = (1, …, 1)/√(2K) and W of CN(0, 1) entries. That is the
    distribution of a Rayleigh H_V given g, which should have unit mean power.
    """
    vector, root = channel[:MAX_SIDE], math.sqrt(len(channel))
    scatter = complex_normal(rng, len(vector), len(channel))
    matrix: Complex = scatter + (vector - scatter.sum(axis=1) / root)[:, None] / root
    return matrix


def initialize_tensor(matrix: Complex) -> Tensor:
    """(1, 2, S, S) float32 x, zero-padded up to `MIN_SIDE` or cropped down to `MAX_SIDE`."""
    corner = matrix[:MAX_SIDE, :MAX_SIDE]
    parts = torch.from_numpy(np.stack([corner.real, corner.imag])).float()
    margin = max(MIN_SIDE - len(corner), 0)
    return functional.pad(parts, (0, margin, 0, margin))[None]
