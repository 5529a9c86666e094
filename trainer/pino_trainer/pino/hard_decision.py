"""Module 4, the hard decision: b = 𝕀(b̂ > 0.5)."""

import torch
from torch import Tensor

from pino_core.support.arrays import Bits


def hard_decision(soft_codes: Tensor) -> Bits:
    """(..., Q) the coders of these soft codes: 1 is open and 0 is short."""
    return (soft_codes > 0.5).to(torch.uint8).cpu().numpy()
