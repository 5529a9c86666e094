"""Module 5, the differentiable physics engine: G_soft = F_phy(b̂) = ‖N i(b̂)‖² / ‖D i(b̂)‖².

    z_L(b̂) = R_short (R_open / R_short)^b̂
    i(b̂) = [1; −(Z_PP + diag z_L(b̂))⁻¹ z_PA]

Z, N and D come from `Network` and `Problem`, so both objectives and real switches take this one
form. A scene has these matrices at each of several frequencies, as `Form` describes. The hard gain
of a binary coder needs no gradient, and is `Problem.gains`.
"""

import math

import torch
from torch import Tensor, nn

from pino_core.physics.form import Form
from pino_core.physics.switched_network import Network

SHORT_OHM = 1e-2
OPEN_OHM = 1e6


class PhysicsEngine(nn.Module):
    """Soft gains by plain complex autograd.

    Args:
        circuit: a `Network`, to be called on a channel's N; or a scene's `Form`, for `scene_goals`.
        short_ohm, open_ohm: the resistances that soft codes of 0 and 1 stand for.
        dtype: complex128 or complex64. Inputs are cast to match.
    """

    impedance: Tensor
    denominator: Tensor

    def __init__(
        self,
        circuit: Network | Form,
        *,
        short_ohm: float = SHORT_OHM,
        open_ohm: float = OPEN_OHM,
        dtype: torch.dtype = torch.complex128,
    ) -> None:
        super().__init__()
        self.short_ohm, self.open_ohm = short_ohm, open_ohm
        self.register_buffer("impedance", torch.tensor(circuit.impedance, dtype=dtype))
        self.register_buffer("denominator", torch.tensor(circuit.denominator, dtype=dtype))

    def loads(self, soft_codes: Tensor) -> Tensor:
        """(..., Q) z_L in ohms: the logarithmic interpolation between short and open."""
        span = math.log(self.open_ohm / self.short_ohm)
        return self.short_ohm * torch.exp(span * soft_codes.to(self.impedance.real.dtype))

    def currents(self, soft_codes: Tensor) -> Tensor:
        """(..., Q+1) the port currents i for one ampere at the feed."""
        system = self.impedance[..., 1:, 1:] + torch.diag_embed(self.loads(soft_codes))
        feed = self.impedance[..., 1:, :1].expand(*system.shape[:-1], 1)
        pixels = -torch.linalg.solve_ex(system, feed).result[..., 0]
        return torch.cat([torch.ones_like(pixels[..., :1]), pixels], dim=-1)

    def forward(self, soft_codes: Tensor, numerator: Tensor) -> Tensor:
        """(...) the gains of soft codes (..., Q), for rows N (..., Q+1) that broadcast to them."""
        currents = self.currents(soft_codes)
        received = (currents * numerator.to(currents.dtype)).sum(dim=-1)
        return _power(received) / _power(currents @ self.denominator.T).sum(dim=-1)

    def scene_goals(self, soft_codes: Tensor, form: Form) -> Tensor:
        """(M,) the mean rate in bit/s/Hz of soft codes (M, Q); without noise, their mean gain."""
        currents = self.currents(soft_codes[:, None])

        def powers(rows: Tensor) -> Tensor:
            """(M, G, P) ‖rows · i‖², for rows (G, P, any, Q+1)."""
            return _power(torch.einsum("gprn,mgn->mgpr", rows.to(currents), currents)).sum(dim=-1)

        unwanted = powers(torch.from_numpy(form.interference)) + powers(self.denominator[:, None])
        ratios = powers(torch.from_numpy(form.desired)) / unwanted
        return (torch.log1p(ratios) / math.log(2) if form.has_rate else ratios).mean(dim=(1, 2))


def _power(values: Tensor) -> Tensor:
    return values.real**2 + values.imag**2
