"""Checks that a set of pattern files belongs together, and to its Touchstone file."""

from collections.abc import Sequence

import numpy as np

from pino_core.antenna.checks import Check
from pino_core.io.importing.port_patterns import PortPattern
from pino_core.support.arrays import Real
from pino_core.support.units import LIGHT_M_PER_S

ACCEPTED_TOLERANCE = 0.02
"""In shares of the incident power."""
ORIGIN_TOLERANCE = 1e-3
"""In wavelengths for origins, and in radians for axes."""
COARSE_STEP_DEG = 10.0


def check_port_order(patterns: Sequence[PortPattern], accepted_shares: Real) -> Check:
    """Compare each file's accepted power with its port's 1 − Σₘ |Sₘₙ|²."""
    stated = [
        (pattern.file.path.name, pattern.accepted_w / pattern.incident_w, share)
        for pattern, share in zip(patterns, accepted_shares, strict=True)
        if pattern.accepted_w and pattern.incident_w
    ]
    if not stated:
        return Check("port order", "skipped", "the files state no accepted power")
    errors = [abs(in_file - in_s) for _, in_file, in_s in stated]
    wrong = [
        f"{name} ({in_file:.3g} against {in_s:.3g})"
        for (name, in_file, in_s), error in zip(stated, errors, strict=True)
        if error > ACCEPTED_TOLERANCE
    ]
    cause = (
        f"see {', '.join(wrong[:4])}; ports are likely shuffled, or the Touchstone file is from "
        "another run or was renormalised (--termination-ohm)"
    )
    measured = f"accepted power in the files is within {max(errors):.2g} of that in S"
    return Check.judged("port order", measured, cause if wrong else None)


def check_origins(patterns: Sequence[PortPattern], frequency_hz: float) -> Check:
    advice = "export every port in one format, with one origin and the same axes"
    if len({pattern.file.format for pattern in patterns}) > 1:
        return Check("origins", "warning", f"mixed formats may have mixed origins; {advice}")
    frames = np.array([pattern.frame for pattern in patterns if pattern.frame is not None])
    if len(frames) == 0:
        return Check("origins", "skipped", "the files state no origin")
    frames[:, :3] *= frequency_hz / LIGHT_M_PER_S
    is_odd = np.abs(frames - np.median(frames, axis=0)).max(axis=1) > ORIGIN_TOLERANCE
    if not is_odd.any():
        return Check("origins", "ok", "every file has the same origin and axes")
    odd = ", ".join(patterns[port].file.path.name for port in np.flatnonzero(is_odd)[:4])
    cause = f"the patterns then add with the wrong phases; {advice}"
    return Check.judged("origins", f"mixed origins or axes in {odd}", cause)


def check_sampling(patterns: Sequence[PortPattern]) -> Check:
    step_deg = max(pattern.step_deg for pattern in patterns)
    if step_deg == 0:
        return Check("sampling", "ok", "the files hold every angle")
    cause = "that is coarse; export with a step of 5 degrees or less"
    measured = f"interpolated from a {step_deg:g} degree grid"
    return Check.judged("sampling", measured, cause if step_deg > COARSE_STEP_DEG else None)
