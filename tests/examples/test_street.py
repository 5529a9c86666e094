"""The street example's reading of Sionna RT's paths, against Sionna's own channel."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"

# Sionna loads an LLVM of its own, so it is kept out of the process that runs the other tests.
COMPARISON = """
import numpy as np
from sionna import rt
from street import paths_of
from pino_core import Antenna, scene_from_paths
from pino_core.antenna.angles import choose_angles

room = rt.load_scene(rt.scene.floor_wall)
room.frequency = 2.4e9
room.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="cross")
room.add(rt.Transmitter("a", [-1.5, -1.0, 1.7], velocity=[3, 1, 0]))
room.add(rt.Receiver("b", [-0.8, 1.2, 0.9]))
room.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
paths = paths_of(rt.PathSolver()(room, samples_per_src=10_000), 0, 0, 0.0)

turns_deg, offsets_hz = [40.0, 25.0, -60.0], np.array([-5e6, 0, 8e6])
room.get("b").orientation = np.radians(turns_deg).tolist()
room.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="dipole", polarization="V")
theirs = rt.PathSolver()(room, samples_per_src=10_000).cfr(
    offsets_hz, sampling_frequency=100, num_time_steps=2, normalize_delays=False, out_type="numpy"
)[0, 0, 0, :, 1].T

angles = choose_angles("sphere")
dipole = np.append(np.sqrt(1.5) * np.sin(np.radians(angles.theta_deg)), np.zeros(288))
antenna = Antenna(np.eye(2), angles.row_scales * dipole[:, None] * [1, 0], 2.4e9, **vars(angles))
scene = scene_from_paths(
    antenna, paths, subcarrier_hz=2.4e9 + offsets_hz, carrier_hz=0, time_s=0.01,
    orientation_deg=turns_deg,
)
ours = scene.desired @ antenna.e_oc[:, 0] / np.sqrt(288)
print(len(paths.delay_s), abs(ours - theirs).max() / abs(theirs).max())
"""


@pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="sionna-rt is not installed")
def test_a_turned_dipole_hears_what_sionna_says_that_it_does():
    command = [sys.executable, "-c", COMPARISON]
    printed = subprocess.run(command, check=True, capture_output=True, text=True, cwd=EXAMPLES)
    num_paths, error = map(float, printed.stdout.split()[-2:])
    assert num_paths >= 3
    assert error < 1e-3
