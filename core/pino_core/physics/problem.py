"""One channel or scene to choose a coder for, and the interface of those that choose."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from pino_core.channels.fading import channel_vector, check_energy
from pino_core.channels.scene import Scene
from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.form import Form, count_frequencies, form_of
from pino_core.physics.projection import RawScene, projector, raw_scene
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

    __slots__ = ("_channel", "_raw", "coder_shape", "network", "pins", "scene", "task")

    def __init__(self, network: Network, channel: ArrayLike | Scene, pins: Pins = _NO_PINS) -> None:
        self.network = network
        given = (
            channel if isinstance(channel, Scene) else channel_vector(channel, network.num_angles)
        )
        self.scene = given if isinstance(given, Scene) else None
        self._channel = None if isinstance(given, Scene) else given
        self._raw: RawScene | None = raw_scene(given, network.num_angles)
        self.task = _task(network, self._raw, given)
        self.pins = pins.to_array(network.num_switches)
        self.coder_shape: tuple[int, ...] = self.pins.shape
        if self.scene and self.scene.is_mimo:
            self.coder_shape = (self.scene.num_receivers, network.num_switches)

    @property
    def raw(self) -> RawScene:
        """The scene as search takes it. Of a sketch or a turn, it is what the antenna sees."""
        if self._raw is None:
            task, channels = self.task, self.task.modes @ self.network.basis.conj()
            scene = Scene(
                desired=channels[:, :, : task.num_desired],
                interference=channels[0, :, task.num_desired :],
                noise_power=task.noise_power,
                subcarrier_hz=task.frequency_hz,
            )
            self._raw = raw_scene(scene, self.network.num_angles)
        return self._raw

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
        return count_frequencies(self.task)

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
        """Solve one coder, of `coder_shape`, on every subcarrier."""
        checked = self.checked_coders(coder)
        if len(checked) != 1:
            raise InputError(f"give one coder, of shape {self.coder_shape}; got {len(checked)}")
        return measure(self.task, checked.reshape(-1, len(self.pins)))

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
        return form_of(self.task)

    def sketch(self, num_frequencies: int, num_tones: int) -> "Problem":
        """A stand-in of about `num_tones` subcarriers; the problem itself, if it is so small."""
        whole = self.task
        task = sketch_task(whole, num_frequencies, num_tones)._replace(circuit=whole.circuit)
        pairs: Any = zip(task[1:], whole[1:], strict=True)
        if all(np.array_equal(own, other) for own, other in pairs):
            return self
        return self._with(task, self.coder_shape)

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
            measures = measure(self.task, coder.reshape(-1, len(self.pins)))
        how.update(stage=stage, stopped_by=stopped_by, elapsed_ms=elapsed_ms)
        how.update(num_moves=num_moves, pino_iterations=pino_iterations)
        made = result_of(coder, measures, self.has_rate, how)
        return Result(**vars(made))  # which refuses a field that it does not have

    def _column(self, coders: ArrayLike, name: str) -> Real:
        checked = self.checked_coders(coders).reshape(-1, len(self.task.modes), len(self.pins))
        return measure_each(self.task, checked)[:, Measures._fields.index(name)]

    def _with(self, task: Task, coder_shape: tuple[int, ...]) -> "Problem":
        other = object.__new__(Problem)
        other.network, other.pins, other.scene = self.network, self.pins, self.scene
        other.task, other.coder_shape, other._channel, other._raw = task, coder_shape, None, None
        return other


def _task(network: Network, raw: RawScene, given: Any) -> Task:
    """The task of a scene or vector, or an `InputError` that says why it has none."""
    found = projector()(network.aperture, raw)
    if found.is_sound:
        circuit = network.band_circuit if found.is_dispersive else network.circuit
        sizes = (raw.num_transmitters, raw.noise_power, found.gain_scale)
        return Task(circuit, found.modes, found.frequency_hz, *sizes)
    if not isinstance(given, Scene):
        check_energy(given, found.energy)
    network.circuit_for(found.frequency_hz.min(), found.frequency_hz.max())
    check_energy(given.desired, found.energy, "desired")
    check_energy(given.interference, found.total_energy, "interference")
    raise InputError(
        f"noise_power is {raw.noise_power:g}, over 1,000 dB away from the channels' power; "
        "give both in one unit"
    )


def result_of(
    coder: Bits, measures: Sequence[float], has_rate: bool, how: dict[str, Any]
) -> Result:
    """The result for a coder (Q,), or for MIMO (R, Q). It takes `how` for its other fields."""
    _, gain, normalized_gain, realized_gain, return_loss_db, rate, sinr = measures
    if has_rate:
        how["rate"], how["sinr_db"] = rate, 10 * math.log10(max(sinr, 1e-300))
    if coder.ndim == 2:
        how["coders"], coder = coder, coder[0]
    how["coder"], how["gain"], how["return_loss_db"] = coder, gain, return_loss_db
    how["normalized_gain"], how["realized_gain"] = normalized_gain, realized_gain
    how.setdefault("stage_ms", {})
    # A frozen dataclass takes longer to set its fields one by one than a look-up takes.
    result = object.__new__(Result)
    object.__setattr__(result, "__dict__", how)
    return result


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
