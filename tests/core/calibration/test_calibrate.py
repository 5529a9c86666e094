"""The fit, against boards whose truth only the stand-in instrument reads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pino_core import InputError, Problem, load_model, rayleigh_channels, reference_antenna
from pino_core.antenna.checks import check_antenna
from pino_core.calibration.board_model import BoardModel
from pino_core.calibration.calibrate import calibrate
from pino_core.calibration.coder_list import calibration_coders
from pino_core.calibration.measurements import Reflections, as_reflections
from pino_core.search.anytime import Search
from tests import oracle
from tests.boards import FILED, Board

CODERS = calibration_coders(FILED)


def holding(bits):
    def wire(coders):
        held = coders.copy()
        held[:, [switch - 1 for switch in bits]] = list(bits.values())
        return held

    return wire


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_the_jacobian_matches_finite_differences(seed):
    rng, model = np.random.default_rng(seed), BoardModel(FILED)
    data = Reflections(CODERS[:6], np.zeros(6), rng.uniform(2.38e9, 2.42e9, 6))
    x, step = rng.normal(size=(2, len(model.units))) * [[0.2], [1e-6]]
    change = (model.reflections(x + step, data) - model.reflections(x - step, data)) / 2
    np.testing.assert_allclose(model.linearise(x, data)[1] @ step, change, rtol=1e-4)


@pytest.mark.parametrize(
    "antenna", [FILED, FILED.at(2.4e9), reference_antenna()], ids=["wide", "narrow", "ideal"]
)
def test_reflections_alone_mend_the_patterns(antenna):
    board = Board()
    coders = calibration_coders(antenna)
    result = calibrate(antenna, coders, board.measure(coders))
    assert board.miss(result.antenna) < 0.05 < 0.1 < board.miss(antenna)
    assert result.error_after < min(0.04, result.error_before / 2)
    assert result.noise == pytest.approx(0.01, rel=0.4)
    assert abs(result.cable) == pytest.approx(0.85, abs=0.01)
    assert (result.findings, result.warnings) == ((), ())
    assert np.array_equal(result.antenna.band_hz, antenna.band_hz)
    assert result.antenna.fingerprint() != antenna.fingerprint()
    assert all(check.status != "warning" for check in check_antenna(result.antenna))


def test_coders_chosen_on_the_calibrated_antenna_deliver_what_it_reports():
    board = Board(1)
    antenna = calibrate(FILED, CODERS, board.measure(CODERS)).antenna
    network = load_model(antenna=antenna, objective="realized").network
    search, rng = Search(network, max_moves=3000), np.random.default_rng(0)
    channels = rayleigh_channels(rng, 8, 72)
    results = [search.solve(Problem(network, channel), rng) for channel in channels]
    patterns = board.solve(np.array([result.coder for result in results]))[1]
    delivered = 16 * np.pi * 50 / (376.7303 * 72) * abs((channels * patterns).sum(axis=1)) ** 2
    assert delivered.mean() == pytest.approx(np.mean([r.gain for r in results]), rel=0.03)


def test_sweeps_give_the_cable_s_delay_and_hold_across_the_band():
    board, frequencies = Board(2), [2.37e9, 2.385e9, 2.412e9]
    s11 = np.transpose([board.measure(CODERS[:40], f) for f in frequencies])
    result = calibrate(FILED, CODERS[:40], s11, frequencies)
    assert result.cable_delay_s == pytest.approx(19.3e-9, abs=0.2e-9)
    assert max(board.miss(result.antenna, f) for f in (2.36e9, 2.42e9)) < 0.05


def test_the_listed_coders_say_more_than_random_ones():
    board, random = Board(3), np.random.default_rng(0).integers(0, 2, (64, 39))
    listed, plain = (calibrate(FILED, c, board.measure(c)).antenna for c in (CODERS, random))
    assert board.miss(listed) < 0.8 * board.miss(plain)


def test_held_out_coders_are_not_fitted():
    s11 = Board().measure(CODERS)
    first = calibrate(FILED, CODERS, s11)
    is_held = np.abs(s11[:, None] / first.cable - first.held_out.measured).argmin(axis=0)
    s11[is_held] += 0.02
    np.testing.assert_array_equal(
        calibrate(FILED, CODERS, s11).held_out.after, first.held_out.after
    )


def test_stuck_switches_are_named_and_built_into_the_antenna():
    board, wire = Board(4), holding({7: 0, 22: 1})
    result = calibrate(FILED, CODERS, board.measure(wire(CODERS)))
    assert [(f.switch, f.kind) for f in result.findings] == [(7, "stuck short"), (22, "stuck open")]
    assert board.miss(result.antenna, wire=wire) < 0.05
    network = load_model(antenna=result.antenna, objective="realized").network
    problem, rng = Problem(network, np.ones(144)), np.random.default_rng(0)
    found = Search(network, max_moves=3000).solve(problem, rng)
    assert problem.gains(wire(found.coder[None])) == pytest.approx(found.gain)
    assert found.gain > problem.gains(CODERS).max()


@pytest.mark.parametrize(
    ("part", "value", "words"),
    [("resistance", 20, "on resistance"), ("capacitance", 200e-15, "off capacitance")],
)
def test_a_switch_far_from_its_data_sheet_is_named(part, value, words):
    board = Board(5)
    getattr(board, part)[21] = value
    (finding,) = calibrate(FILED, CODERS, board.measure(CODERS)).findings
    assert (finding.switch, finding.kind) == (22, "far")
    assert words in finding.detail


def test_a_bad_measurement_is_named_and_does_no_harm():
    board = Board(6)
    s11 = board.measure(CODERS)
    s11[[40, 50]] = -0.8
    result = calibrate(FILED, CODERS, s11)
    assert "".join(map(str, CODERS[40])) in result.warnings[-1]
    assert board.miss(result.antenna) < 0.05


SWAPPED = np.array([*range(4), 27, *range(5, 27), 4, *range(28, 39)])


@pytest.mark.parametrize(
    ("wire", "cause"),
    [
        (lambda coders: 1 - coders, "cause: the bits are inverted"),
        (lambda coders: coders[:, ::-1], "cause: the switch order is reversed"),
        (lambda coders: coders[:, SWAPPED], "switches 5 and 28"),
        (lambda coders: coders[:, np.arange(39) * 7 % 39], "a switch order other than"),
        (lambda coders: 0 * coders, "hardly changes"),
    ],
)
def test_a_fit_that_explains_nothing_is_refused_with_its_cause(wire, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(FILED, CODERS[:48], Board().measure(wire(CODERS[:48])))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CODERS[:5], np.zeros(5)), "too few coders: 5"),
        ((CODERS[[0] * 64], np.zeros(64)), "too few coders: 1"),
        ((CODERS, np.zeros(63)), "64 coders, but s11"),
        ((CODERS[:, 1:], np.zeros(64)), "39 switches"),
        ((CODERS, np.zeros((64, 3))), r"frequency_hz must have \(3,\)"),
        ((CODERS, np.full(64, 3.0)), "magnitude of 3"),
        ((CODERS, np.full(64, np.nan)), "NaN"),
        ((CODERS, np.zeros(64)), "every reflection is 0"),
        ((CODERS, np.zeros(64), 5e9), "5 GHz, is outside the antenna's band"),
        ((CODERS, np.zeros((64, 2)), [1e9, 3e9]), "finer steps"),
    ],
)
def test_bad_measurements_are_refused_by_name(arguments, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(FILED, *arguments)


def test_a_sweep_is_interpolated_for_an_antenna_of_one_frequency():
    frequencies = np.linspace(2.391e9, 2.411e9, 6)
    s11 = [np.exp(1j * frequencies / 2e7)]
    data = as_reflections(FILED.at(2.4e9), CODERS[:1], s11, frequencies)
    assert data.s11 == pytest.approx([np.exp(120j)], abs=1e-4)


def test_a_small_antenna_lists_every_coder_once():
    coders = calibration_coders(oracle.random_antenna(0, 4))
    assert sorted(coders.tolist()) == oracle.all_coders(4).tolist()
