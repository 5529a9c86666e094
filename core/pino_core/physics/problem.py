"""One channel or scene to choose a coder for, and the interface of those that choose."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pino_core.channels.fading import channel_vector, check_energy
from pino_core.channels.scene import Scene
from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.form import Form, build_form, tones_a_frequency
from pino_core.physics.projection import project, project_rows
from pino_core.physics.result import Result
from pino_core.physics.sketch import sketch_task
from pino_core.physics.switched_network import Network
from pino_core.physics.task import (
    Measures,
    Task,
    measure,
    measure_each,
    receive,
    turned_modes,
)
from pino_core.support.arrays import Bits, Complex, Real, as_array
from pino_core.support.errors import InputError

DEFAULT_BUDGET_MS = 10.0
MAX_BUDGET_MS = 10_000.0

_NO_PINS = Pins()
_MOST_SNR = 1e100  # keeps rates far from float64's own limits


class Problem:
    """Maximise the gain, or a scene's rate, over the coders that keep the pins.

    Args:
        channel: a `Scene`; or (2K,) the vector g; or (2K, 2K) the matrix H_V, which is reduced to
            g = H_V e_T with e_T = (1, …, 1)/√(2K).

    Attributes:
        scene: the scene that it was made from, or None for a plain channel.
        pins: (Q,) int8, each switch's held bit or `FREE`. They hold for every receiving antenna.
        coder_shape: (Q,), or (R, Q) for MIMO.
        task: its channels, as kernels take them.
    """

    __slots__ = ("_channel", "coder_shape", "network", "pins", "scene", "task")

    def __init__(self, network: Network, channel: ArrayLike | Scene, pins: Pins = _NO_PINS) -> None:
        self.network = network
        self.coder_shape: tuple[int, ...] = (network.num_switches,)
        self.scene: Scene | None = None
        self._channel: Complex | None = None
        if isinstance(channel, Scene):
            self.scene, self.task = channel, _scene_task(network, channel)
            if channel.is_mimo:
                self.coder_shape = (channel.num_receivers, network.num_switches)
        else:
            self._channel = vector = channel_vector(channel, network.num_angles)
            modes = np.empty((1, 1, 1, len(network.basis)), np.complex128)
            energy = project(network.basis_parts, vector, modes[0, 0, 0])
            check_energy(vector, energy)
            self.task = Task(network.circuit, modes, network.own_hz, 1, 0.0, energy / len(vector))
        self.pins = pins.to_array(network.num_switches)

    @property
    def has_rate(self) -> bool:
        return self.task.noise_power > 0

    @property
    def is_one_channel(self) -> bool:
        """Whether the best coder is simply the one with the most gain on `channel`."""
        task = self.task
        is_single = task.modes.shape[:3] == (1, 1, 1) and len(self.coder_shape) == 1
        return is_single and task.circuit is self.network.circuit

    @property
    def num_frequencies(self) -> int:
        """G, the frequencies of its `form`."""
        if self.task.circuit is self.network.circuit:
            return 1
        return len(self.task.frequency_hz) // tones_a_frequency(self.task.frequency_hz)

    @property
    def modes(self) -> Complex:
        """(M,) `network.basis` · `channel`."""
        modes: Complex = self.task.modes[0, self.task.modes.shape[1] // 2, 0]
        return modes

    @property
    def channel(self) -> Complex:
        """(2K,) g. Of a scene, it is what the antenna sees of its first channel at mid-band."""
        if self._channel is None:
            self._channel = self.modes @ self.network.basis.conj()
        return self._channel

    @property
    def energy(self) -> float:
        """The mean squared norm of the desired channels."""
        return self.gain_scale * 2 * self.network.num_angles

    @property
    def gain_scale(self) -> float:
        """The channels' mean power an entry. Dividing by it makes gains those of CN(0, 1)."""
        return self.task.gain_scale

    @property
    def numerator(self) -> Complex:
        """(Q+1,) N for `channel` scaled to unit mean power, which is safe in float32.

        A gain computed from it is the true gain divided by `gain_scale`.
        """
        return self.network.numerators(self.modes / math.sqrt(self.gain_scale))

    def gains(self, coders: ArrayLike) -> Real:
        """(N,) the gain of each of `coders` by a direct solve; 0 for a singular state.

        `coders` is (N, Q) or one coder (Q,); for MIMO, (N, R, Q) or (R, Q).
        """
        return self._column(coders, "gain")

    def rates(self, coders: ArrayLike) -> Real:
        """(N,) the rate of each of `coders` in bit/s/Hz, for a scene with a noise power."""
        if not self.has_rate:
            raise InputError("a rate needs a scene with a noise_power")
        return self._column(coders, "rate")

    def scores(self, coders: ArrayLike) -> Real:
        """(N,) what solvers maximise: the gain, or with noise the SINR that gives the rate."""
        return self._column(coders, "score")

    def measure(self, coder: Bits) -> Measures:
        """Solve a checked coder of `coder_shape` on every subcarrier."""
        return measure(self.task, coder.reshape(-1, len(self.pins)))

    def checked_coders(self, coders: ArrayLike, name: str = "the coder") -> Bits:
        """(N, *`coder_shape`) a uint8 copy of one coder or several."""
        array, shape = as_array(coders, name), self.coder_shape
        if len(shape) == 1:
            return np.atleast_2d(as_coders(array, shape[0], name))
        if array.ndim not in (2, 3) or array.shape[-2:] != shape:
            raise InputError(
                f"{name} has shape {array.shape}, but the scene has {shape[0]} receiving antennas "
                f"of {shape[1]} switches"
            )
        return as_coders(array.reshape(-1, shape[1]), shape[1], name).reshape(-1, *shape)

    def form(self) -> Form:
        """One antenna's problem as matrices. Take a `sketch` of a large scene first."""
        return build_form(self.task)

    def sketch(self, num_frequencies: int, num_tones: int) -> "Problem":
        """A problem of about that size that stands for this one; itself, if it is small enough."""
        task = sketch_task(self.task, num_frequencies, num_tones)
        return self if task is self.task else self._with(task, self.coder_shape)

    def turn(self, coders: Bits, antenna: int) -> "Problem":
        """One MIMO antenna's own problem, whose rate is what it adds to the others' capacity.

        `coders` (R or fewer, Q) are the first antennas'. Any later ones count as absent.
        """
        heard = np.zeros(self.task.modes.shape[:3], np.complex128)
        for other, coder in enumerate(coders):
            if other != antenna:
                receive(self.task, other, coder, heard[other])
        return self.turn_beside(heard, antenna)

    def turn_beside(self, heard: Complex, antenna: int) -> "Problem":
        """`turn`, given the others' coefficients (R, S, T) in place of their coders."""
        task = self.task
        if len(heard) > 1:
            task = Task(task.circuit, turned_modes(task, heard, antenna), *task[2:])
        return self._with(task, self.pins.shape)

    def result(
        self,
        coder: Bits,
        measures: Measures | None = None,
        *,
        stage: str,
        stopped_by: str,
        elapsed_ms: float,
        num_moves: int = 0,
        pino_iterations: int = 0,
        **how: Any,
    ) -> Result:
        """A solver's answer, measured unless it has been. `how` holds more fields of `Result`."""
        if measures is None:
            (coder,) = self.checked_coders(coder)
            measures = self.measure(coder)
        if self.task.noise_power > 0:
            sinr_db = 10 * math.log10(max(measures.sinr, 1e-300))
            how.update(rate=measures.rate, sinr_db=sinr_db)
        if coder.ndim == 2:
            how["coders"], coder = coder, coder[0]
        return Result(
            coder=coder,
            gain=measures.gain,
            normalized_gain=measures.normalized_gain,
            realized_gain=measures.realized_gain,
            return_loss_db=measures.return_loss_db,
            stage=stage,
            stopped_by=stopped_by,
            elapsed_ms=elapsed_ms,
            num_moves=num_moves,
            pino_iterations=pino_iterations,
            **how,
        )

    def _column(self, coders: ArrayLike, name: str) -> Real:
        checked = self.checked_coders(coders).reshape(-1, len(self.task.modes), len(self.pins))
        return measure_each(self.task, checked)[:, Measures._fields.index(name)]

    def _with(self, task: Task, coder_shape: tuple[int, ...]) -> "Problem":
        other = object.__new__(Problem)
        other.network, other.pins, other.scene = self.network, self.pins, self.scene
        other.task, other.coder_shape, other._channel = task, coder_shape, None
        return other


def _scene_task(network: Network, scene: Scene) -> Task:
    size, num_desired = 2 * network.num_angles, scene.num_transmitters
    if scene.desired.shape[-1] != size:
        raise InputError(
            f"desired has shape {scene.desired.shape}, but this antenna's {size // 2} angles "
            f"need a last axis of {size}"
        )
    circuit, frequency_hz = network.circuit, scene.subcarrier_hz
    if frequency_hz is None or scene.flat:
        frequency_hz = network.own_hz.repeat(scene.num_subcarriers)
    else:
        circuit = network.circuit_for(frequency_hz.min(), frequency_hz.max())

    num_tones, num_rows = (
        scene.num_receivers * len(frequency_hz),
        num_desired + scene.num_interferers,
    )
    modes = np.empty((num_tones, num_rows, len(network.basis)), np.complex128)
    energy = total = project_rows(network.basis_parts, scene.desired, modes, 0)
    check_energy(scene.desired, energy, "desired")
    if scene.interference is not None:
        total += project_rows(network.basis_parts, scene.interference, modes, num_desired)
        check_energy(scene.interference, total, "interference")
    noise_power = scene.noise_power or 0.0
    if noise_power and not total / _MOST_SNR <= noise_power <= energy * _MOST_SNR:
        raise InputError(
            f"noise_power is {noise_power:g}, over 1,000 dB away from the channels' power; "
            "give both in one unit"
        )
    each = modes.reshape(scene.num_receivers, -1, *modes.shape[1:])
    return Task(circuit, each, frequency_hz, num_desired, noise_power, energy / scene.desired.size)


class Solver(Protocol):
    """Chooses coders for the problems of one network."""

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        """Return the best coder found. A budget that runs out is no error.

        Without a budget, an anytime solver takes the default one and others run to their end.
        """
        ...


def check_budget(budget_ms: float) -> None:
    if not 0 <= budget_ms <= MAX_BUDGET_MS:
        raise InputError(
            f"the budget must be from 0 to the maximum of {MAX_BUDGET_MS:g} ms (10 s); "
            f"got {budget_ms:.10g} ms"
        )
