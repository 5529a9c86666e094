"""An antenna from a Touchstone file and a far-field file for each port.

Solvers export embedded patterns: port n gets the incident power P while the others end in their
references R. Its source voltage is then 2√(2PR), the currents are (Z + R)⁻¹ times that, and so

    E_oc = E_embedded R^(−1/2) (Z + R) / (2√(2P)).
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pino_core.antenna.angles import Angles, choose_angles
from pino_core.antenna.checks import (
    Check,
    check_passivity,
    check_power_balance,
    check_reciprocity,
    scattering,
    waves_per_ampere,
)
from pino_core.antenna.multiport import MAX_PATTERN_VALUES, Antenna
from pino_core.io.importing.export_checks import check_origins, check_port_order, check_sampling
from pino_core.io.importing.frequency import files_at, infer_frequency, pattern_at
from pino_core.io.importing.imported import Imported, feed_first, reordered
from pino_core.io.importing.port_patterns import PortPattern, reduce_pattern
from pino_core.io.readers.pattern_folder import find_pattern_files, match_ports
from pino_core.io.readers.touchstone import Sweep, read_touchstone
from pino_core.support.arrays import Complex
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath
from pino_core.support.units import FREE_SPACE_OHM, format_hz

CST_INCIDENT_W = 0.5
MIN_COVERAGE = 0.4
"""The share of the sphere below which power is not checked. A ground plane leaves half."""

_SINGULAR = 1e-12
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ImportSettings:
    """How to read a set of exports.

    Attributes:
        frequency_hz: None takes the patterns' only frequency.
        feed_port: its number in the Touchstone file, from 1.
        open_circuit: the patterns are already per peak ampere, with the other ports open.
        incident_w: the power that drove each port, for files that do not state it.
        termination_ohm: what ended the ports in the run, if not the Touchstone references.
        conjugate: the patterns use the time convention exp(−jωt).
    """

    frequency_hz: float | None = None
    feed_port: int = 1
    angles: Angles = field(default_factory=choose_angles)
    open_circuit: bool = False
    incident_w: float | None = None
    termination_ohm: float | None = None
    conjugate: bool = False

    def __post_init__(self) -> None:
        for name, value in (
            ("frequency", self.frequency_hz),
            ("incident power", self.incident_w),
            ("termination", self.termination_ohm),
        ):
            if value is not None and not 1e-15 <= value <= 1e15:
                raise InputError(f"the {name} must be from 1e-15 to 1e15; got {value:g}")
        if self.open_circuit and (self.incident_w or self.termination_ohm):
            raise InputError("open-circuit patterns have no incident power and no termination")


def import_exports(
    touchstone: StrPath, pattern_folder: StrPath, settings: ImportSettings | None = None
) -> Imported:
    settings = settings or ImportSettings()
    angles = settings.angles
    sweep = read_touchstone(Path(touchstone))
    if sweep.num_ports < 2:
        raise InputError(f"{touchstone} has one port; export the feed and every switch's port")
    if 2 * len(angles.theta_deg) * sweep.num_ports > MAX_PATTERN_VALUES:
        raise InputError(f"the patterns would pass the limit of {MAX_PATTERN_VALUES} values")
    source_ports = feed_first(settings.feed_port, sweep.num_ports)
    frequency_hz, patterns = _read_patterns(Path(pattern_folder), sweep, settings)

    z, references = _impedance(sweep, frequency_hz)
    if settings.termination_ohm:
        references = np.full_like(references, settings.termination_ohm)
    s, waves = scattering(z, references), waves_per_ampere(z, references)
    accepted_shares = 1 - (np.abs(s) ** 2).sum(axis=0)
    scales = np.array(
        [_scale(*pair, settings) for pair in zip(patterns, accepted_shares, strict=True)]
    )
    _report_assumed_power(patterns, settings)
    values = np.stack([pattern.values for pattern in patterns], axis=1) * scales
    sphere = np.stack([pattern.sphere for pattern in patterns], axis=1) * scales
    if settings.conjugate:
        values, sphere = values.conj(), sphere.conj()
    if settings.open_circuit:
        e_oc, excitations = values, waves
    else:
        phases = _wave_phases(references, sweep.waves)
        e_oc, excitations = values / phases @ waves, np.diag(phases)
    if not e_oc.any():
        raise InputError(f"{pattern_folder}: the patterns are all zero there; choose another --cut")

    if min(pattern.coverage for pattern in patterns) < MIN_COVERAGE:
        balance = Check("power balance", "skipped", "the files cover too little of the sphere")
    else:
        names = [pattern.file.path.name for pattern in patterns]
        balance = check_power_balance(s, excitations, sphere.conj().T @ sphere, names)
    checks = [check_reciprocity(s), check_passivity(s), balance]
    if not settings.open_circuit:
        checks.append(check_port_order(patterns, accepted_shares))
    checks += [check_origins(patterns, frequency_hz), check_sampling(patterns)]
    antenna = Antenna(
        z,
        angles.row_scales * e_oc,
        frequency_hz,
        theta_deg=angles.theta_deg,
        phi_deg=angles.phi_deg,
        weights=angles.weights,
    )
    return Imported(reordered(antenna, source_ports), checks, source_ports)


def _read_patterns(
    folder: Path, sweep: Sweep, settings: ImportSettings
) -> tuple[float, list[PortPattern]]:
    """One file is in memory at a time."""
    frequency_hz, patterns = settings.frequency_hz, []
    if frequency_hz is not None:
        sweep.require(frequency_hz)
    files = files_at(find_pattern_files(folder), frequency_hz)
    for file in match_ports(files, sweep.num_ports, sweep.solver_ports):
        blocks = file.read()
        frequency_hz = frequency_hz or infer_frequency(file, blocks, sweep)
        block = pattern_at(file, blocks, frequency_hz)
        patterns.append(reduce_pattern(file, block, settings.angles, frequency_hz))
        del blocks, block
    assert frequency_hz is not None  # there are two files or more
    return frequency_hz, patterns


def _impedance(sweep: Sweep, frequency_hz: float) -> tuple[Complex, Complex]:
    """Z, and the reference impedances."""
    from skrf.network import s2z

    s, references = sweep.at(frequency_hz)
    where = f"{sweep.path}: at {format_hz(frequency_hz)}"
    if len(reactive := np.flatnonzero(references.real <= 1e-6 * np.abs(references))):
        raise InputError(
            f"{where} port {reactive[0] + 1} has a reactive reference impedance, as a mode below "
            "cut-off has, and carries no power; use lumped ports and export again"
        )
    if np.linalg.svd(np.eye(len(s)) - s, compute_uv=False)[-1] < _SINGULAR:
        raise InputError(
            f"{where} the network has no impedance matrix, as when a port is open; "
            "connect every port and export again"
        )
    return s2z(s[None], references[None].copy(), s_def=sweep.waves)[0], references


def _wave_phases(references: Complex, definition: str) -> Complex:
    """The phase of the power wave when the solver's own wave is real. 1 for real references."""
    angles = np.angle(references) / 2 if definition == "traveling" else np.zeros(len(references))
    return np.asarray(np.exp(1j * angles), np.complex128)


def _scale(pattern: PortPattern, accepted_share: float, settings: ImportSettings) -> float:
    """What turns the file's values into volts for a unit incident wave (0.5 W), or an ampere."""
    path = pattern.file.path
    if pattern.quantity != "volts":
        if settings.open_circuit:
            raise InputError(f"{path} holds gain, which is not per ampere; export the E-pattern")
        share = accepted_share if pattern.quantity == "gain" else 1.0
        if share <= 0:
            raise InputError(f"{path} holds gain, but its port accepts no power; export an .ffs")
        return math.sqrt(share * FREE_SPACE_OHM / (4 * math.pi))
    if settings.open_circuit:
        return 1.0
    incident_w = pattern.incident_w or settings.incident_w
    if incident_w is None and pattern.file.format != "txt":
        least_w = np.vdot(pattern.sphere, pattern.sphere).real / 2 / max(accepted_share, 1e-3)
        raise InputError(
            f"{path} does not state its excitation; give it with --incident-power. HFSS drives "
            "modal ports with 1W and terminals with 10mW (1 V into 50 ohm) unless told otherwise, "
            f"and this pattern needs about {least_w:.2g} W or more"
        )
    return 1 / math.sqrt(2 * (incident_w or CST_INCIDENT_W))


def _report_assumed_power(patterns: Sequence[PortPattern], settings: ImportSettings) -> None:
    if settings.open_circuit:
        return
    stated = {pattern.incident_w for pattern in patterns if pattern.quantity == "volts"}
    if settings.incident_w is None and None in stated:
        _log.info("taking CST's 0.5 W as the excitation; --incident-power gives another")
    elif settings.incident_w is not None and stated - {None, settings.incident_w}:
        _log.warning("--incident-power is not used for files that state their own")
