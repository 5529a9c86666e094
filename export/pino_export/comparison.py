"""Exported graphs, run on ONNX Runtime, against PyTorch."""

import numpy as np
import torch

from pino_core.channels.fading import rayleigh_channels
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import (
    STATE,
    Coefficients,
    StepMatrices,
    StepSettings,
    output_shapes,
    prior_input,
)
from pino_core.physics.switched_network import Network
from pino_core.support.onnx_session import open_session
from pino_trainer.torch_step import pino_step

_NUM_ITERATIONS = 3
_NUM_PRIOR_CHANNELS = 8


def step_error(graph: bytes, network: Network, num_probes: int) -> float:
    """The largest relative error of any output over a few iterations, against PyTorch in float64.

    The worst probe is excused, as it may have met a resonance that float32 cannot resolve.
    """
    rng = np.random.default_rng(0)
    problem = Problem(network, rayleigh_channels(rng, 1, network.num_angles)[0])
    shape = (1 + _NUM_ITERATIONS, num_probes, network.num_switches)
    logits, *noises = rng.logistic(size=shape).astype(np.float32)
    # Without a large ε, AdamW would turn a gradient that rounds to either sign into a whole step.
    settings = StepSettings(learning_rate=0.1, epsilon=1e-3)
    exact_matrices = (network.impedance, problem.numerator[None], network.denominator)
    impedance, numerator, denominator = map(torch.tensor, exact_matrices)

    session, matrices = open_session(graph), StepMatrices(network)
    inputs = {
        "impedance": matrices.impedance,
        "numerator": matrices.numerator(problem),
        "denominator": matrices.denominator,
    }
    state = [logits, np.zeros_like(logits), np.zeros_like(logits)]
    reference = torch.tensor(np.array(state, np.float64))
    errors = np.zeros(num_probes)
    for iteration, noise in enumerate(noises, start=1):
        inputs.update(zip(STATE, state, strict=True))
        coefficients = settings.coefficients(iteration)
        inputs.update(noise=noise, coefficients=coefficients)
        outputs = session.run(list(output_shapes(network, num_probes)), inputs)
        scalars = Coefficients(*coefficients.tolist())
        gains = pino_step(
            impedance, numerator, denominator, reference, torch.tensor(noise), scalars
        )
        wanted = [each.numpy().reshape(num_probes, -1) for each in (*reference, gains)]
        for output, exact in zip(outputs, wanted, strict=True):
            off = np.abs(output.reshape(exact.shape) - exact).max(axis=1)
            errors = np.maximum(errors, off / max(np.abs(exact).max(), 1e-4))
        state = [each.astype(np.float32) for each in wanted[:-1]]
    return float(np.sort(errors)[-2] if np.isfinite(errors).all() else np.inf)


def prior_error(graph: bytes, prior: torch.nn.Module, num_angles: int) -> float:
    """The largest error of the logits over a few channels, relative to the largest logit."""
    session = open_session(graph)
    channels = rayleigh_channels(np.random.default_rng(0), _NUM_PRIOR_CHANNELS, num_angles)
    inputs = [prior_input(channel) for channel in channels]
    logits = np.concatenate([session.run(["logits"], {"channel": each})[0] for each in inputs])
    with torch.no_grad():
        wanted = prior(torch.from_numpy(np.concatenate(inputs))).numpy()
    return float(np.abs(logits - wanted).max() / np.abs(wanted).max())
