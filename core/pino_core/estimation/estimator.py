"""From an update's pilots, and what its link knew, to a channel or scene to solve."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.fading import complex_normal
from pino_core.channels.pilots import Pilots
from pino_core.channels.scene import Scene
from pino_core.estimation import kalman
from pino_core.estimation.kalman import Filters
from pino_core.estimation.link_estimate import Estimate, Sent, aged, carried, layout_of, seeded
from pino_core.estimation.modes import LinearMap
from pino_core.estimation.nulls import NUM_ERROR_ROWS, error_rows
from pino_core.estimation.readings import Readings, read_pilots
from pino_core.estimation.tones import MAX_TONES, Responses, spread_tones
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Clock
from pino_core.support.errors import InputError

__all__ = ["Estimate", "Estimated", "Estimator"]

# Of the time that is left: for further subcarriers and rounds of phase retrieval, and for pilots.
_REFINING_SHARE, _PILOTS_SHARE = 0.3, 0.6
_PRODUCTS_A_MOVE = 400  # complex multiply-adds that take as long as a move of the search

_MAX_COVARIANCE_VALUES = 2**15  # for each source; an antenna of many modes gets fewer subcarriers
_MAX_SENT_VALUES = 2**16
_FIRST_TONES, _FIRST_TONES_VALUES = 4, 512  # a scene starts with this many, if they hold no more
_NUM_TYPICAL_CODERS = 64
_UNHEARD = 1e-8  # of their power: what the modes that are left out may carry
_SENT_PILOTS = 8  # a channel that was sent tells its power as well as this many pilots do
_SENT_PREFERENCE = 3.0  # in log-likelihood, over an older estimate
_JUMP_WINDOW, _TOO_MANY_JUMPS = 20, 3

_ONE_TONE = layout_of(1, None)


class Estimated(NamedTuple):
    """What to solve, what the link is to remember, and what the caller should be told."""

    channel: Complex | Scene
    estimate: Estimate
    warnings: tuple[str, ...]


class Estimator:
    """Estimates channels for one network. Thread-safe, and warmed up once it is built."""

    def __init__(
        self, network: Network, clock: Clock = SYSTEM_CLOCK, *, num_error_rows: int = NUM_ERROR_ROWS
    ) -> None:
        rng = np.random.default_rng(0)
        coders = rng.integers(0, 2, (_NUM_TYPICAL_CODERS, network.num_switches), np.uint8)
        size = _count_modes(network, coders)
        self._network, self._basis = network, network.basis[:size]
        self._to_modes, self._to_channels = LinearMap(self._basis.T), LinearMap(self._basis.conj())
        self._num_error_rows = min(num_error_rows, size)
        self._most_tones = min(MAX_TONES, max(1, _MAX_COVARIANCE_VALUES // size**2))
        typical = network.responses(coders)[:, :size]
        self._typical: Complex = np.einsum("ni,nj->ij", typical.conj(), typical) / len(typical)
        self._clock, self._responses = SYSTEM_CLOCK, Responses(network, size, SYSTEM_CLOCK)
        if typical.any():
            self._warm_up(coders[typical.any(axis=1)][:2], rng)
        self._clock, self._responses = clock, Responses(network, size, clock)

    def from_pilots(
        self, pilots: Pilots, last: Estimate | None = None, deadline_ns: int = NEVER_NS
    ) -> Estimated:
        """Combine pilots with the link's last estimate, leaving time to search before the deadline.

        Raises `InputError` for pilots that cannot be used.
        """
        began_ns = self._clock.now_ns()
        readings = read_pilots(pilots, self._network, self._most_tones)
        last = Estimate(self._basis) if last is None else last.in_basis(self._basis)
        if last.layout != readings.layout:
            last = Estimate(self._basis, sent=last.sent, jumps=last.jumps)
        is_doubted = readings.kind == kalman.MEASUREMENTS and _keeps_jumping(last.jumps)
        left_ns = deadline_ns - began_ns
        limits = _Limits(
            kalman.DOUBTED_PHASE if is_doubted else readings.kind,
            began_ns + int(_REFINING_SHARE * left_ns),
            began_ns + int(_PILOTS_SHARE * left_ns),
        )
        sources = self._sources(readings, last)

        count, done, has_jumped = len(readings.tones), 0, False
        is_small = _FIRST_TONES * sum(s.values[0].size for s in sources) <= _FIRST_TONES_VALUES
        while done < count:
            tones = slice(done, min(count, max(2 * done, _FIRST_TONES if is_small else 1)))
            for source in sources:
                has_jumped |= self._advance(source, readings, tones, limits) and not done
            done = tones.stop
            if done < count and 2 * self._clock.now_ns() - began_ns > limits.refining_ns:
                break  # as many subcarriers again would take too long

        desired = sources[0].filters
        interference = sources[1].filters if len(sources) > 1 else None
        channel = self._channel(readings, desired, interference, done)
        if interference is None and last.interference is not None:
            interference = aged(last.interference, last.age + 1)
        jumps = (2 * last.jumps + has_jumped) % 2**_JUMP_WINDOW
        estimate = Estimate(self._basis, readings.layout, desired, interference, jumps=jumps)
        return Estimated(channel, estimate, _warnings(readings, sources, jumps))

    def from_problem(self, problem: Problem, last: Estimate | None = None) -> Estimate:
        """What a link knows after an update that gave its channel or scene outright."""
        scene = problem.scene
        if scene is None:
            sent: Sent | None = Sent(_ONE_TONE, problem.channel[None, None, None], None)
        else:
            sent = self._sent_scene(scene)
        if last is None:
            return Estimate(self._basis, sent=sent)
        return Estimate(*last[:4], last.age + 1, sent, last.jumps)

    def _sent_scene(self, scene: Scene) -> Sent | None:
        count, size = scene.num_subcarriers, scene.desired.shape[-1]
        num_vectors = scene.num_receivers * scene.num_transmitters + scene.num_interferers
        tones = spread_tones(count, self._most_tones)[: _MAX_SENT_VALUES // (num_vectors * size)]
        if not len(tones):
            return None
        desired = scene.desired.swapaxes(0, 1) if scene.is_mimo else scene.desired
        return Sent(
            layout_of(count, scene.subcarrier_hz),
            desired[tones].reshape(len(tones), 1, -1, size),
            None if scene.interference is None else scene.interference[tones][:, :, None],
        )

    def _sources(self, readings: Readings, last: Estimate) -> list["_Source"]:
        sent = last.sent if last.sent and last.sent.layout == readings.layout else None
        sources = []
        for name, coders, values in readings.sources:
            shape = (values.shape[0], values.shape[1], values.shape[2], len(self._basis))
            source = _Source(coders, values, carried(getattr(last, name), shape, last.age))
            vectors = getattr(sent, name, None)
            if vectors is not None and vectors.shape[1:3] == shape[1:3]:
                source.sent = vectors[: len(values)]
            sources.append(source)
        return sources

    def _advance(
        self, source: "_Source", readings: Readings, tones: slice, limits: "_Limits"
    ) -> bool:
        """Take in one source's pilots at some subcarriers. Returns whether the channel jumped."""
        frequency_hz = None if readings.antenna_hz is None else readings.antenna_hz[tones]
        responses = self._responses.of(source.coders, frequency_hz, limits.pilots_ns)
        if not tones.start and not responses.any():
            raise InputError("none of the pilots' coders radiates, so they tell nothing")
        count, size = responses.shape[1:]
        source.num_used = min(source.num_used, count)
        values = np.ascontiguousarray(source.values[tones, ..., :count])
        if len(responses) < len(values):
            responses = responses.repeat(len(values), axis=0)

        def advance(filters: Filters) -> tuple[bool, float]:
            self._clock.charge(
                size * (2 * size * values[:, :, 0].size + 4 * values.size) / _PRODUCTS_A_MOVE
            )
            return kalman.advance(
                filters.mean[tones],
                filters.covariance[tones],
                filters.history[tones],
                responses,
                values,
                readings.noise_power,
                readings.correlation,
                limits.kind,
                self._clock.state,
                limits.refining_ns,
            )

        if source.sent is None:
            return advance(source.filters)[0]
        exposure = _SENT_PILOTS * self._typical.trace().real
        known = seeded(source.filters, self._to_modes(source.sent), exposure)
        misfit = advance(known)[1] - _SENT_PREFERENCE
        has_older = source.filters.history[tones, :, kalman.EXPOSURE].all()
        if not (has_older and advance(source.filters)[1] < misfit):
            source.filters = known
        source.sent = None
        return False

    def _channel(
        self, readings: Readings, desired: Filters, interference: Filters | None, count: int
    ) -> Complex | Scene:
        """The estimate at the first `count` subcarriers."""
        if readings.scene_shape is None:
            return self._to_channels(desired.mean[0, 0, 0])
        order = np.argsort(readings.tones[:count])
        vectors = self._to_channels(desired.mean[order])
        vectors = vectors.reshape(count, *readings.scene_shape, -1)
        others, noise_power, num_values = None, readings.scene_noise_power, vectors.size
        if interference is not None:
            rows = np.empty((count, self._num_error_rows, len(self._basis)), np.complex128)
            noise_power += error_rows(interference.covariance[:count], self._typical, rows) / count
            others = self._to_channels(np.hstack([interference.mean[:count, :, 0], rows])[order])
            num_values += others.size
        self._clock.charge(num_values * len(self._basis) / (2 * _PRODUCTS_A_MOVE))
        return Scene(
            desired=vectors.swapaxes(0, 1) if vectors.ndim == 4 else vectors,
            interference=others,
            noise_power=noise_power,
            subcarrier_hz=None if readings.tone_hz is None else readings.tone_hz[order],
            flat=readings.is_flat,
        )

    def _warm_up(self, coders: Bits, rng: np.random.Generator) -> None:
        values = complex_normal(rng, 1, 1, len(coders))
        self.from_pilots(Pilots(coders=coders, powers=np.abs(values[0, 0]), noise_power=0.1))
        pilots = Pilots(coders=coders, measurements=values, interference=values, noise_power=0.1)
        self.from_pilots(pilots)


def _count_modes(network: Network, coders: Bits) -> int:
    """The modes of the antenna's own frequency, and those that the ends of its band add."""
    ends = [network.responses(coders, frequency_hz=f) for f in network.antenna.band_hz[[0, -1]]]
    beyond = np.cumsum((np.abs(np.vstack(ends)) ** 2).sum(axis=0)[::-1])[::-1]
    return max(network.num_modes, int((beyond > _UNHEARD * beyond[0]).sum()))


class _Limits(NamedTuple):
    """How to take the pilots, and the deadlines for refining and for solving further pilots."""

    kind: int
    refining_ns: int
    pilots_ns: int


class _Source:
    """The desired transmitter, or the interferers, while an update is worked on."""

    __slots__ = ("coders", "filters", "num_used", "sent", "values")

    def __init__(self, coders: Bits, values: Complex, filters: Filters) -> None:
        self.coders, self.values, self.filters = coders, values, filters
        self.num_used = len(coders)
        self.sent: NDArray[Any] | None = None


def _keeps_jumping(jumps: int) -> bool:
    return jumps.bit_count() >= _TOO_MANY_JUMPS


def _warnings(readings: Readings, sources: list[_Source], jumps: int) -> tuple[str, ...]:
    warnings = []
    if _keeps_jumping(jumps):
        advice = "lower correlation, or raise noise_power if it is too low"
        if readings.kind == kalman.MEASUREMENTS:
            advice = f"set new_phase if the radio's phase is new at each update; otherwise {advice}"
        warnings.append(f"the link's pilots keep jumping between updates: {advice}")
    if any(source.num_used < len(source.coders) for source in sources):
        warnings.append(
            "the budget left no time for the last of the pilots: send fewer, use the same coders "
            "at each update, or raise the budget"
        )
    return tuple(warnings)
