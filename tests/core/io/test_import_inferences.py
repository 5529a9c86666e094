"""Whatever the import infers is certain, or is said, or is asked for."""

import logging

import numpy as np
import pytest

from pino_core.io.importing.api import import_antenna
from pino_core.io.readers.file_names import frequency_in
from pino_core.io.readers.pattern_folder import PARSERS, read_hfss_index
from pino_core.support.errors import InputError
from tests import solver_files as sf
from tests.mat_files import save_octave

DIPOLES = sf.Dipoles(3)
THETA, PHI = np.full(12, 90.0), np.arange(12) * 30.0
E_OC = DIPOLES.e_oc(THETA, PHI)
NAMED = "! Port[1] = {}\n! Port[2] = {}\n! Port[3] = {}\n"


def export(folder, names, comments="", sweep=(2, 2.4, 4, 6), labelled=False):
    (folder / "a.s3p").write_text(sf.touchstone(DIPOLES.s, frequencies=sweep, comments=comments))
    for port, name in enumerate(names):
        (folder / f"{name}.ffd").write_text(sf.ffd(DIPOLES.embedded(port), 30, labelled=labelled))


def numbered(name):
    return [name.format(port) for port in (1, 2, 3)]


def run(folder, **options):
    antenna = import_antenna(
        folder / "a.s3p", folder, num_angles=12, incident_power_w=0.5, **options
    )
    np.testing.assert_allclose(antenna.e_oc, E_OC, atol=1e-5)
    return antenna


def warnings_in(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING)


@pytest.mark.parametrize(
    ("name", "options_ghz"),
    [
        ("a_2.4GHz", [2.4]),
        ("a_2p45_GHz", [2.45]),
        ("v3_2.4GHz", [2.4]),
        ("a 2400MHz", [2.4]),
        ("a (f=2_4GHz)", [2.4]),
        ("5GHz patch (f=5.2 GHz)", [5.2]),
        ("a_2_4GHz", [2.4, 4]),
        ("a-2-45GHz", [2.45, 45]),
        ("a_2,400MHz", [0.0024, 2.4]),
        ("a_2.4-2.5GHz", [2.4, 2.5]),
        ("5GHz_patch_5.2GHz", [5, 5.2]),
    ],
)
def test_a_name_gives_all_that_it_can_mean(name, options_ghz):
    hint = frequency_in(name)
    assert hint.options_hz == pytest.approx(np.multiply(options_ghz, 1e9))
    assert hint.is_ambiguous == (len(options_ghz) > 1)


@pytest.mark.parametrize("name", ["a_2_4GHz_{}", "a-2-4GHz-port{}", "{}_2_4GHz", "f=2_4_[{}]"])
def test_an_ambiguous_name_asks_and_a_flag_answers(tmp_path, name):
    export(tmp_path, numbered(name))
    with pytest.raises(InputError, match=r"can mean .*2\.4 GHz.*--frequency"):
        run(tmp_path)
    assert run(tmp_path, frequency_hz=2.4e9).frequency_hz == 2.4e9


def test_a_ports_number_is_no_part_of_the_frequency(tmp_path, caplog):
    export(tmp_path, numbered("element_{}_4GHz"))
    assert run(tmp_path).frequency_hz == 4e9
    assert "taking 4 GHz from the name element_1_4GHz.ffd" in warnings_in(caplog)


def test_what_a_file_states_outranks_its_name(tmp_path):
    export(tmp_path, numbered("2.39GHz_{}"), labelled=True)
    for name in numbered("5GHz_{}.ffd"):
        (tmp_path / name).write_text(sf.ffd(DIPOLES.embedded(0), 30).replace("2.400000e+09", "5e9"))
    assert run(tmp_path, frequency_hz=2.4e9).frequency_hz == 2.4e9


def test_a_port_never_borrows_another_frequencys_file(tmp_path):
    export(tmp_path, numbered("2.4GHz_{}")[:2])
    export(tmp_path, numbered("5GHz_{}"))
    with pytest.raises(InputError, match="no pattern for port 3"):
        run(tmp_path, frequency_hz=2.4e9)


@pytest.mark.parametrize("name", ["run{1}_element{0}", "port{1} [{0}]"])
def test_two_numbers_that_order_the_files_differently_are_refused(tmp_path, name):
    export(tmp_path, [name.format(port, 4 - port) for port in (1, 2, 3)], labelled=True)
    with pytest.raises(InputError, match="either of two numbers"):
        run(tmp_path)


def write_index(folder, sources, files):
    rows = "".join(f"{s} {f} 0 1.5e-02 0\n" for s, f in zip(sources, files, strict=True))
    (folder / "index.txt").write_text(f"Source Name   File Name   X   Y   Z\n{rows}")


def test_hfss_ports_are_matched_by_name_or_refused(tmp_path):
    files = ["my export_3", "my export_1", "my export_2"]
    export(tmp_path, files, NAMED.format("feed", "Gap A:1", "gap B"), labelled=True)
    write_index(tmp_path, ["feed:1", "gap a:1", "gap B:1"], files)
    run(tmp_path)
    write_index(tmp_path, ["feed", "gap A", "gap C"], files)
    with pytest.raises(InputError, match=r"index names the ports .*gap C, but a\.s3p .*gap B"):
        run(tmp_path)
    write_index(tmp_path, ["feed", "gap A", "gap B"], [*files[:2], "gone_4"])
    with pytest.raises(InputError, match="the file gone_4 for the port gap B"):
        run(tmp_path)


@sf.needs_shared
def test_a_real_index_is_read():
    index = read_hfss_index(sf.SHARED / "hfss")
    assert index["exportelement_2"] == "A[1,2]patch_3p5GHz1_1:1"


def test_files_may_carry_their_ports_names(tmp_path):
    names = ["P2_T1", "P1_T1", "P1_T1_b"]
    export(tmp_path, [f"export_{name}" for name in names], NAMED.format(*names), labelled=True)
    run(tmp_path)


def test_names_on_one_side_only_get_a_warning(tmp_path, caplog):
    export(tmp_path, numbered("e_{}"), NAMED.format("2:1", "1:1", "3:1"), labelled=True)
    run(tmp_path)
    assert "lists its ports as 2:1, 1:1, 3:1" in warnings_in(caplog)
    export(tmp_path, [])
    write_index(tmp_path, "cab", numbered("e_{}"))
    run(tmp_path)
    assert "taking its order to be c, a, b" in warnings_in(caplog)


@pytest.mark.parametrize(
    ("parameter", "matrix"), [("Z", DIPOLES.z), ("Y", np.linalg.inv(DIPOLES.z))]
)
def test_a_reference_of_1_ohm_is_not_the_termination(tmp_path, caplog, parameter, matrix):
    export(tmp_path, numbered("e_{}"), labelled=True)
    (tmp_path / "a.s3p").write_text(sf.touchstone(matrix, f"GHz {parameter} RI R 1"))
    run(tmp_path)
    assert "reference of 1 ohm" in warnings_in(caplog)
    assert "taking 50 ohm, unless --termination-ohm" in warnings_in(caplog)


def test_a_failed_balance_names_unusual_references(tmp_path, caplog):
    export(tmp_path, numbered("e_{}"), labelled=True)
    (tmp_path / "a.s3p").write_text(sf.touchstone(sf.Dipoles(3, references=1.0).s, "GHz S RI R 1"))
    import_antenna(tmp_path / "a.s3p", tmp_path, num_angles=12, incident_power_w=0.5)
    assert "ended in 1 ohm (--termination-ohm)" in warnings_in(caplog)


def cut_file(theta, phi):
    e = DIPOLES.embedded(0)(theta, phi)
    size, phase = abs(e), np.angle(e, deg=True)
    header = sf.cst_ascii(DIPOLES.embedded(0), 90).splitlines()[0]
    return f"{header}\n" + sf.rows(theta, phi, theta, size[0], phase[0], size[1], phase[1], theta)


@pytest.mark.parametrize("pole_phi", [(40, 40), (220, 40), (0, 0), (130, 77)])
@pytest.mark.parametrize("is_closed", [False, True])
def test_a_polar_cut_may_give_each_pole_once_with_any_phi(pole_phi, is_closed):
    theta = np.array([0.0, 60, 120, 180, 120, 60, *[0] * is_closed])
    phi = np.array([pole_phi[0], 40, 40, pole_phi[1], 220, 220, *[pole_phi[0]] * is_closed], float)
    (pattern,) = PARSERS["txt"](cut_file(theta, phi))
    wanted = sf.mesh([0.0, 60, 120, 180], [40.0, 220])
    np.testing.assert_allclose(
        pattern.grid.sample(*wanted).T, DIPOLES.embedded(0)(*wanted), atol=1e-6
    )


def test_two_fields_for_one_direction_are_named(tmp_path, caplog):
    export(tmp_path, numbered("e_{}"), labelled=True)

    def unsigned(theta, phi):
        return DIPOLES.embedded(0)(theta, phi) * np.where(theta > 180, -1, 1)

    (tmp_path / "e_1.ffd").write_text(sf.ffd(unsigned, 30, theta=(0, 330)))
    run(tmp_path)
    assert "e_1.ffd gives one direction two fields" in warnings_in(caplog)


def without(text, number):
    lines = text.splitlines(keepends=True)
    return "".join(lines[:number] + lines[number + 1 :])


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("txt", without(sf.cst_ascii(DIPOLES.embedded(0), 30), 11), "no row for θ = 60°, φ = 30°"),
        ("ffd", "0 0 1\n0 9 2\n1 2 3 4\n1 2 3 nan", "line 4 .*finite"),
        ("ffd", "0 0 1\n0 9 3\n1 2 3 4\nend\n", "line 4 .*finite"),
        ("ffe", sf.ffe(DIPOLES.embedded(0), 90).replace("Re(Ephi)", "X"), r"column re\(ephi\)"),
        ("ffs", "", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_a_whole_far_field_is_not_called_truncated(suffix, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        PARSERS[suffix](text)
    assert "truncated" not in str(refusal.value)


def test_a_short_last_column_is_no_sign_of_truncation():
    (pattern,) = PARSERS["ffd"]("90 90 1\n0 9 2" + "\n1.0000e+00 2.0000e+00 3.0000e+00 0" * 2)
    assert pattern.grid.field[0, 1].tolist() == [1 + 2j, 3]


def matrices(folder, arrays, **options):
    return import_antenna(save_octave(folder / "m.mat", arrays), frequency_hz=2.4e9, **options)


def test_matrices_may_sit_in_a_struct(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    design = {"Z": DIPOLES.z, "Eoc": E_OC, "theta_deg": 90, "phi_deg": PHI}
    antenna = matrices(tmp_path, {"a": design})
    np.testing.assert_array_equal(antenna.e_oc, E_OC)
    np.testing.assert_array_equal([antenna.theta_deg, antenna.phi_deg], [THETA, PHI])
    assert "taking a.Z as Z, a.Eoc as E_oc" in caplog.text
    both = {"a": design, "b": design | {"Eoc": 2 * E_OC}}
    with pytest.raises(InputError, match=r"Z could be a\.Z .*b\.Z .*--z-name"):
        matrices(tmp_path, both)
    np.testing.assert_array_equal(matrices(tmp_path, both, z_name="b.Z").e_oc, 2 * E_OC)


@pytest.mark.parametrize(
    "weights", [np.ones(3), np.ones(12), np.arange(12.0), 1j * np.ones(12), "none", {"w": 1}]
)
def test_unrelated_weights_are_passed_over(tmp_path, weights):
    arrays = {"Z": DIPOLES.z, "E_oc": E_OC, "theta_deg": 90, "phi_deg": PHI, "weights": weights}
    assert matrices(tmp_path, arrays).weights is None


def test_a_mesh_of_angles_runs_as_matlab_flattens_it(tmp_path, caplog):
    theta, phi = np.meshgrid([30.0, 90, 150], [0.0, 90, 180, 270], indexing="ij")
    weights = np.tile([0.75, 1.5, 0.75], 4)
    arrays = {"Z": DIPOLES.z, "E_oc": E_OC, "theta_deg": theta, "phi_deg": phi, "weights": weights}
    antenna = matrices(tmp_path, arrays)
    assert antenna.theta_deg[:4].tolist() == [30, 90, 150, 30]
    np.testing.assert_array_equal(antenna.weights, weights)
    assert "theta_deg has the shape (3, 4)" in warnings_in(caplog)


@pytest.mark.parametrize(
    ("arrays", "warning"),
    [
        ({"Z": sf.Dipoles(4).z, "E_oc": np.eye(4)}, "the patterns are square"),
        ({"theta_deg": np.pi / 2, "phi_deg": PHI}, "radians"),
        ({"Theta_deg": THETA, "centre_hz": 5e9}, "Theta_deg is not used"),
        ({"frequency_hz": 2.4}, "only 2.4 Hz"),
    ],
)
def test_doubtful_matrices_get_a_warning(tmp_path, caplog, arrays, warning):
    np.savez(tmp_path / "m.npz", **{"Z": DIPOLES.z, "E_oc": E_OC, "frequency_hz": 2.4e9} | arrays)
    import_antenna(tmp_path / "m.npz")
    assert warning in warnings_in(caplog)
