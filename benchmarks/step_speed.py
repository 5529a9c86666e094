"""One PINO iteration on each back end, against eager PyTorch autograd.

Every CPU row uses one thread, and the rows take turns so that they share any disturbance. An
iteration is the relaxation, the circuit solve, the gain, its gradient and AdamW, all in float32.
The last row is a whole iteration as the engine runs it, with its noise and its scoring of coders.
"""

import argparse
import functools
import statistics
import tempfile
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pino_core.channels.fading import rayleigh_channels
from pino_core.io.bundle import STEP_GRAPH, add_to_bundle, create_bundle
from pino_core.io.model import Model, load_model
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import NUM_PROBES, StepMatrices, StepSettings
from pino_core.support.clock import NEVER_NS
from pino_edge.pino.backends import Backend, BackendError, open_backend
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.ort import OnnxRuntimeBackend
from pino_edge.pino.backends.pytorch import TorchBackend
from pino_edge.pino.warm_pino import WarmPino
from pino_export.step_graph import build_step_graph
from pino_trainer.pino.gumbel_sigmoid import gumbel_sigmoid
from pino_trainer.pino.physics_engine import PhysicsEngine

BASELINE = "eager PyTorch autograd"
WHOLE_LOOP = "numba's whole loop, in runs of 200"
CALLS_A_TURN = 10
RUN_ITERATIONS = 200


class AutogradStep:
    """The iteration as PyTorch users write it: eager autograd and `torch.optim.AdamW`."""

    def __init__(
        self, problem: Problem, logits: Tensor, settings: StepSettings, dtype: torch.dtype
    ) -> None:
        self.logits = logits.to(dtype.to_real(), copy=True).requires_grad_()
        self._temperature = settings.temperature
        self._numerator = torch.tensor(problem.numerator, dtype=dtype)
        self._physics = PhysicsEngine(
            problem.network, short_ohm=settings.short_ohm, open_ohm=settings.open_ohm, dtype=dtype
        )
        self._optimizer = torch.optim.AdamW(
            [self.logits],
            lr=settings.learning_rate,
            betas=(settings.beta1, settings.beta2),
            eps=settings.epsilon,
            weight_decay=settings.weight_decay,
        )

    def __call__(self, noise: Tensor) -> Tensor:
        """Run one iteration, and return the soft gains (M,)."""
        self._optimizer.zero_grad()
        soft_codes = gumbel_sigmoid(self.logits, noise, self._temperature)
        gains: Tensor = self._physics(soft_codes, self._numerator)
        torch.autograd.backward(-gains.mean())
        self._optimizer.step()
        return gains.detach()

    def state(self) -> list[Tensor]:
        """In the order of `pino_core.physics.relaxation.STATE`."""
        moments = self._optimizer.state[self.logits]
        return [self.logits.detach(), moments["exp_avg"], moments["exp_avg_sq"]]


def backends(model: Model, num_probes: int) -> list[Backend]:
    network = model.network
    graph = build_step_graph(network, num_probes).SerializeToString()
    with tempfile.TemporaryDirectory() as folder:
        create_bundle(folder, network.antenna, network.objective)
        exported = Model(network, add_to_bundle(folder, STEP_GRAPH, graph))
        found = [
            TorchBackend(model, use_prior=False),
            OnnxRuntimeBackend(exported, use_prior=False, num_probes=num_probes),
            NumbaBackend(model, num_probes),
        ]
    if num_probes == NUM_PROBES:
        try:
            found.append(open_backend("tensorrt", model, use_prior=False))
        except BackendError as error:
            print(f"no tensorrt row: {error}")
    return found


def measure(model: Model, num_probes: int, num_turns: int) -> dict[str, float]:
    """The median milliseconds of an iteration, by row."""
    network, rng, settings = model.network, np.random.default_rng(0), StepSettings()
    problem = Problem(network, rayleigh_channels(rng, 1, network.num_angles)[0])
    logits, noise = rng.logistic(size=(2, num_probes, network.num_switches)).astype(np.float32)
    eager = AutogradStep(problem, torch.from_numpy(logits), settings, torch.complex64)
    calls: dict[str, Callable[[], object]] = {BASELINE: lambda: eager(torch.from_numpy(noise))}
    for backend in backends(model, num_probes):
        backend.begin(StepMatrices(network).numerator(problem), logits)
        step = functools.partial(backend.step, noise, settings.coefficients(100))
        calls[f"{backend.name} on {backend.device}"] = step
    if num_probes == NUM_PROBES:
        pino = WarmPino(model, backend="numba", use_prior=False)
        calls[WHOLE_LOOP] = lambda: pino.start(
            problem, None, deadline_ns=NEVER_NS, rng=rng, max_iterations=RUN_ITERATIONS
        ).collect(NEVER_NS)
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(num_turns):
        for name, call in calls.items():
            for _ in range(CALLS_A_TURN):
                started = time.perf_counter()
                call()
                times[name].append(1e3 * (time.perf_counter() - started))
    counts = {WHOLE_LOOP: RUN_ITERATIONS}
    return {name: statistics.median(ms) / counts.get(name, 1) for name, ms in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--probes", type=int, nargs="+", default=[NUM_PROBES, 64])
    parser.add_argument("--turns", type=int, default=30)
    args = parser.parse_args()
    torch.set_num_threads(1)
    model = load_model()
    tables = {probes: measure(model, probes, args.turns) for probes in args.probes}
    print("| probes | what runs it | ms an iteration | speed against eager |\n|---|---|---|---|")
    for probes, table in tables.items():
        for name, ms in table.items():
            print(f"| {probes} | {name} | {ms:.3f} | {table[BASELINE] / ms:.1f}× |")


if __name__ == "__main__":
    main()
