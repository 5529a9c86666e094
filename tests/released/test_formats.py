"""What earlier releases stored must open, whole."""

from pathlib import Path

import numpy as np
import pytest

from pino_core import Switch, load_antenna, load_model
from pino_edge import Engine, EngineSettings, Update
from tests import oracle

BUNDLE_1 = Path(__file__).parents[1] / "data" / "released" / "bundle-1"


def test_an_antenna_file_of_format_1():
    antenna = load_antenna(BUNDLE_1 / "antenna.npz")
    assert (antenna.num_switches, antenna.num_angles, antenna.frequency_hz) == (6, 2, 2.4e9)
    assert antenna.switch == Switch(on_ohm=1 + 2j, off_ohm=3 - 400j)
    angles = [antenna.theta_deg, antenna.phi_deg, antenna.weights]
    assert np.array_equal(angles, [[90, 90], [0, 180], [1, 1]])
    assert antenna.port_ends_m.ravel().tolist() == list(range(42))


def test_a_bundle_of_format_1_serves_from_its_codebook_and_graph():
    model, channel = load_model(bundle=BUNDLE_1), np.array([1, 2j, -1, 0.5])
    with Engine(model, EngineSettings(backend="onnxruntime")) as engine:
        result = engine.optimize(Update(channel=channel, max_iterations=2))
    antenna = model.network.antenna
    gains = [oracle.gain(antenna, channel, b, "realized", 40 - 5j) for b in oracle.all_coders(6)]
    assert result.gain == pytest.approx(max(gains))
    assert (result.stage, result.pino_iterations) == ("codebook", 2)
