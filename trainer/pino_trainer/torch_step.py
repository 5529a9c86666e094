"""One PINO iteration in PyTorch, with the adjoint gradient in place of autograd."""

import torch
from torch import Tensor

from pino_core.physics.relaxation import LARGEST, Coefficients


@torch.no_grad()
def pino_step(
    impedance: Tensor,
    numerator: Tensor,
    denominator: Tensor,
    state: Tensor,
    noise: Tensor,
    c: Coefficients,
) -> Tensor:
    """Update `state` (3, M, Q) in place, and return the soft gains (M,).

    Z (Q+1, Q+1), N (1, Q+1) and D (rows, Q+1) are complex. Nothing here waits for the device.
    """
    logits, mean, variance = state
    soft = torch.sigmoid((logits + noise) / c.temperature)
    loads = torch.exp(c.log_short + c.log_span * soft)
    factors, pivots, _ = torch.linalg.lu_factor_ex(impedance[1:, 1:] + torch.diag_embed(loads))
    feed = impedance[1:, :1].expand(*soft.shape, 1)
    pixels = -torch.linalg.lu_solve(factors, pivots, feed)[..., 0]
    currents = torch.cat([torch.ones_like(pixels[:, :1]), pixels], dim=1)

    received, pattern = currents @ numerator.T, currents @ denominator.T
    power = pattern.abs().square().sum(dim=1, keepdim=True)
    gains = received.abs().square() / power
    # Both ∂G/∂i and λ are conjugated here, because `lu_solve` offers Aᴴ and not Aᵀ.
    sensitivity = (received @ numerator.conj() - gains * pattern @ denominator.conj()) / power
    adjoint = torch.linalg.lu_solve(factors, pivots, sensitivity[:, 1:, None], adjoint=True)[..., 0]
    rate = 2 * c.log_span / c.temperature / len(soft)
    gradient = _zero_if_singular((adjoint.conj() * pixels).real * loads * soft * (1 - soft) * rate)

    mean.lerp_(gradient, 1 - c.beta1)
    variance.lerp_(gradient.square(), 1 - c.beta2)
    logits.mul_(c.shrink).addcdiv_(mean, variance.sqrt() + c.epsilon, value=-c.step_size)
    return _zero_if_singular(gains[:, 0])


def _zero_if_singular(values: Tensor) -> Tensor:
    return torch.where(values.abs() < LARGEST, values, 0.0)
