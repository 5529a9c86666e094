"""From an update's pilots, and what its link knew, to the channel or scene to solve."""

from typing import NamedTuple

import numpy as np

from pino_core.channels.pilots import DEFAULT_CORRELATION, PilotArrays, Pilots, pilot_arrays
from pino_core.channels.scene import Scene
from pino_core.estimation import following
from pino_core.estimation.advice import keeps_jumping, note_jump, warnings_for
from pino_core.estimation.following import Followed, Moment, follow
from pino_core.estimation.forecast import Forecast
from pino_core.estimation.layout import Needs, choose_layout
from pino_core.estimation.link_estimate import Band, Estimate, Sent, sample_of, seeded
from pino_core.estimation.readings import Source, read_sources
from pino_core.estimation.responses import Modes, Responses
from pino_core.estimation.sounding import Schedule, choose_sounding_coders, good_coders
from pino_core.estimation.tracks import Tracks
from pino_core.estimation.unused_bins import used_subcarriers
from pino_core.physics.coder import Pins
from pino_core.physics.projection import vector_of
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits, Complex, finite_real
from pino_core.support.clock import (
    NEVER_CANCELLED,
    NEVER_NS,
    SYSTEM_CLOCK,
    Cancellation,
    Clock,
    Timer,
)
from pino_core.support.errors import InputError

__all__ = ["Estimate", "Tracked", "Tracker"]

MAX_SILENCE_S = 2.0
"""After a longer time without pilots, a link's estimate starts afresh."""

_NUM_ANSWERS = 3
_NEW_LINK = Estimate()


class Tracked(NamedTuple):
    """What to solve, what the link is to remember, and what the caller should be told.

    Attributes:
        expected: None, unless `channel` is a random draw from what the channel may be, made to
            keep a link learning. The answer is then to be measured on this, the best guess.
        needs_phases: whether each pilot had a phase of its own.
    """

    channel: Complex | Scene
    expected: Complex | Scene | None
    estimate: Estimate
    warnings: tuple[str, ...]
    needs_phases: bool


class Tracker:
    """Follows the channels of one network's links. Thread-safe.

    Args:
        search: limited by work. Its answers show which coders are worth measuring for.

    Attributes:
        sounding_coders: (32, Q) for a new link's pilots, the most useful first.
    """

    def __init__(self, search: Search, pins: Pins, clock: Clock = SYSTEM_CLOCK) -> None:
        self._network, self._clock = search.network, clock
        good = good_coders(search, self._network, pins)
        self.sounding_coders = choose_sounding_coders(self._network, good, pins)
        self._schedule = Schedule(self.sounding_coders)
        self._modes = Modes(self._network, good)
        self._responses = Responses(self._network, self._modes)

    def from_channel(self, channel: bytes | Scene, last: Estimate | None = None) -> Estimate:
        """What a link knows after an update that gave a scene, or a plain channel's raw bytes."""
        sent = channel if isinstance(channel, bytes) else sample_of(channel)
        last = last or _NEW_LINK
        return tuple.__new__(Estimate, (last.num_updates + 1, sent, *last[2:]))

    def from_pilots(
        self,
        pilots: Pilots,
        last: Estimate | None = None,
        last_coder: Bits | None = None,
        until_ns: int = NEVER_NS,
        cancellation: Cancellation | None = None,
    ) -> Tracked:
        """Combine pilots with the link's last estimate, or raise `InputError`.

        At `until_ns`, it leaves out further pieces of the band, pilots and starts.
        """
        now_ns, arrays = self._clock.now_ns(), pilot_arrays(pilots)
        sources = read_sources(arrays, are_powers=pilots.powers is not None)
        last = _still_valid(last or _NEW_LINK, arrays.time_s)
        moment = _moment(pilots, arrays, last)
        num_others = 0 if arrays.interference is None else arrays.interference.shape[1]
        each_ns = (until_ns - now_ns) // (1 + num_others)
        band, last = self._band(pilots, arrays, sources, last, each_ns)

        timer = Timer(self._clock.state, (cancellation or NEVER_CANCELLED).flag)
        tracks, desired = self._follow(sources[0], band, last, moment, 0, timer, now_ns + each_ns)
        interference, others, followed = last.interference, None, [desired]
        if num_others:
            count = len(desired.modes) // band.layout.node_hz.shape[1]
            interference, others = self._follow(
                sources[1], band, last, moment, count, timer, until_ns
            )
            followed.append(others)

        answers = last.answers
        if last_coder is not None:
            answers = (last_coder.tobytes(), *answers[: _NUM_ANSWERS - 1])
        estimate = Estimate(
            num_updates=last.num_updates + 1,
            time_s=last.time_s if arrays.time_s is None else arrays.time_s,
            band=band.after(followed, arrays.noise_power),
            desired=tracks,
            interference=interference,
            jumps=note_jump(last.jumps, followed),
            answers=answers,
            turn=self._schedule.turn_after(arrays.coders, last.turn),
            tracked_bytes=sum(each.nbytes for each in (band, tracks, interference) if each),
        )
        forecast = Forecast(
            self._modes, arrays, bool(pilots.flat), band.layout.node_hz, desired, others
        )
        channel, expected = forecast.channel(), None
        if len(arrays.coders) == 1 and arrays.coders.astype(np.uint8).tobytes() in answers:
            channel, expected = forecast.channel(draw=last.num_updates), channel
        warnings = warnings_for(moment, band, tracks, estimate.jumps, sources, followed)
        return Tracked(channel, expected, estimate, warnings, moment.kind >= following.SEPARATE)

    def next_pilot_coders(self, tracked: Tracked, answer: Bits) -> Bits:
        """At least 16 coders for the link's next pilots, the most useful first."""
        is_useful = isinstance(tracked.channel, Scene) and tracked.channel.interference is not None
        first = answer if is_useful else None
        return self._schedule.coders(tracked.estimate.turn, tracked.needs_phases, first)

    def _band(
        self,
        pilots: Pilots,
        arrays: PilotArrays,
        sources: list[Source],
        last: Estimate,
        each_ns: int,
    ) -> tuple[Band, Estimate]:
        """How to follow these subcarriers, and the estimate without tracks that do not serve."""
        given, count, basis = arrays.subcarrier_hz, arrays.values.shape[1], self._modes.basis
        is_flat = given is None or bool(pilots.flat)
        is_separate = bool(pilots.separate_packets) and count > 1
        key = (
            count if given is None else given.tobytes(),
            is_flat,
            is_separate,
            arrays.time_s is None,
        )
        band, heard = last.band, sources[0].heard
        if band is None or not band.serves(key, basis):
            band = None
        elif band.fits(heard, last.num_updates, each_ns):
            return band, last

        frequency_hz = np.arange(float(count))
        if given is not None:
            frequency_hz = finite_real(given, "the pilots' subcarrier_hz")
        used, num_junk = used_subcarriers(frequency_hz, sources[0].values[0], arrays.noise_power)
        if not is_flat:
            self._network.circuit_for(frequency_hz[used[0]], frequency_hz[used[-1]])  # or refuses
        every = [each.reshape(count, 1, -1) for source in sources for each in source.values]
        unfollowed = 0.1 * arrays.noise_power / max(source.energy for source in sources)
        needs = Needs(self._modes, arrays.noise_power, unfollowed, is_separate, each_ns)
        layout = choose_layout(frequency_hz, used, np.concatenate(every, axis=2), needs)
        if band is None or not layout.is_like(band.layout):
            last = last._replace(desired=None, interference=None)
        antenna_hz = layout.node_hz
        if is_flat:
            antenna_hz = np.full((1, antenna_hz.shape[1]), self._network.antenna.frequency_hz)
        return Band(key, basis, layout, antenna_hz, heard, num_junk), last

    def _follow(
        self,
        source: Source,
        band: Band,
        last: Estimate,
        moment: Moment,
        num_pieces: int,
        timer: Timer,
        until_ns: int,
    ) -> tuple[Tracks, Followed]:
        """Take in one source's pilots, starting from a channel that was sent if they fit it."""
        layout, values, (count, num_nodes) = band.layout, source.values, band.layout.node_hz.shape
        responses = self._responses.of(
            source.coders, source.coders_name, band.antenna_hz, self._clock, until_ns
        )
        if responses.shape[1] < values.shape[3] * num_nodes:
            values = np.ascontiguousarray(values[..., : responses.shape[1] // num_nodes])
        shape = (count, len(values), values.shape[2])
        old = last.desired if source.is_desired else last.interference
        if old is None or old.mean.shape[:3] != shape:
            if not responses.any():
                raise InputError("none of the pilots' coders radiates, so they tell nothing")
            old = None
        tracks = Tracks.empty(shape, num_nodes, layout.num_modes) if old is None else old.copy()
        rest = (layout.pieces, values, responses, moment, num_pieces, timer, until_ns)
        if (sent := last.sent) is not None:
            if isinstance(sent, bytes):
                sent = Sent(None, vector_of(sent, self._network.num_angles)[None, None])
            vectors = sent.desired if source.is_desired else sent.interference
            sent_at = moment.time - (moment.lead_s if moment.is_timed else 1)
            if known := seeded(tracks, band, vectors, sent.frequency_hz, sent_at):
                followed = follow(known, *rest)
                if old is None or not followed.is_fresh:
                    return known, followed._replace(has_jumped=False)
        return tracks, follow(tracks, *rest)


def _still_valid(last: Estimate, time_s: float | None) -> Estimate:
    if time_s is None or last.time_s is None:
        return last
    if time_s < last.time_s:
        raise InputError(
            f"the pilots' time_s runs backwards, from {last.time_s!r} to {time_s!r}; if the clock "
            "was reset, use a new link_id"
        )
    return last if time_s - last.time_s <= MAX_SILENCE_S else Estimate(sent=last.sent)


def _moment(pilots: Pilots, arrays: PilotArrays, last: Estimate) -> Moment:
    if pilots.powers is not None:
        kind = following.POWERS
    elif pilots.separate_packets:
        kind = following.SEPARATE
    elif pilots.new_phase:
        kind = following.ONE_PACKET
    else:
        kind = following.DOUBTED if keeps_jumping(last.jumps) else following.LOCKED
    return Moment(
        kind,
        arrays.noise_power,
        arrays.time_s is not None,
        float(last.num_updates) if arrays.time_s is None else arrays.time_s,
        arrays.lead_s,
        -1.0 if arrays.doppler_hz is None else arrays.doppler_hz,
        DEFAULT_CORRELATION if arrays.correlation is None else arrays.correlation,
    )
