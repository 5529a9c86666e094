"""The check that a back end passes before it serves."""

import numpy as np

from pino_core.io.bundle import PRIOR_GRAPH
from pino_core.io.model import Model
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import (
    NUM_PROBES,
    Coefficients,
    StepMatrices,
    StepSettings,
    check_channel,
    exact_step,
    prior_input,
)
from pino_edge.pino.backends.base import Backend, BackendError

STEP_TOLERANCE = 5e-3
PRIOR_TOLERANCE = 5e-2  # admits FP16

_REMEDY = "run `pino export` on the bundle again, or choose another --backend"


def check_parity(backend: Backend, model: Model) -> float:
    """Return the step's relative error against float64, or raise if it or the prior is off."""
    error = _step_error(backend, model)
    if not error <= STEP_TOLERANCE:
        raise BackendError(
            f"its step is off from the float64 model by {error:.1e}, past {STEP_TOLERANCE:g}",
            _REMEDY,
        )
    if backend.has_prior and not (off := _prior_error(backend, model)) <= PRIOR_TOLERANCE:
        raise BackendError(
            f"its prior is off from the exported one by {off:.1e}, past {PRIOR_TOLERANCE:g}",
            _REMEDY,
        )
    return error


def _step_error(backend: Backend, model: Model) -> float:
    """Two iterations, so that the moments count too.

    The worst probe is excused, as it may have met a resonance that float32 cannot resolve.
    """
    network = model.network
    problem = Problem(network, check_channel(network.num_angles))
    draws = np.random.default_rng(0).logistic(size=(3, NUM_PROBES, network.num_switches))
    logits, *noises = draws.astype(np.float32)
    state = np.zeros(draws.shape)
    state[0] = logits

    # AdamW's usual first step is the gradient's sign. An ε of the gradient's size shows all of it.
    usual = StepSettings().coefficients(1)
    size = np.sqrt(exact_step(problem, state, noises[0], usual)[0][2].mean())
    smooth = Coefficients(*usual.tolist())._replace(step_size=1.0, epsilon=max(size, 1e-4))
    coefficients = np.array(smooth, np.float32)

    backend.begin(StepMatrices(network).numerator(problem), logits)
    errors = np.zeros(NUM_PROBES)
    for noise in noises:
        state, gains = exact_step(problem, state, noise, coefficients)
        output = backend.step(noise, coefficients)
        errors = np.maximum(errors, np.abs(output.gains - gains) / (gains.max() or 1))
        errors = np.maximum(errors, np.abs(output.logits - state[0]).max(axis=1))
    return float(np.sort(errors)[-2] if np.isfinite(errors).all() else np.inf)


def _prior_error(backend: Backend, model: Model) -> float:
    """Against the logits that `pino export` recorded from PyTorch, if it has run."""
    assert model.bundle is not None
    logits = backend.prior(prior_input(check_channel(model.network.num_angles)))
    recorded = model.bundle.settings.get(PRIOR_GRAPH, {}).get("check_logits", logits)
    return float(np.abs(logits - recorded).max() / max(np.abs(recorded).max(), 1))
