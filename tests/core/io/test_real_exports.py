"""Files that CST, HFSS and FEKO really wrote. They are not part of this project."""

import shutil

import numpy as np
import pytest

from pino_core.antenna.angles import choose_angles
from pino_core.antenna.checks import check_passivity, check_reciprocity
from pino_core.io.importing.exports import ImportSettings, import_exports
from pino_core.io.readers.pattern_folder import find_pattern_files
from pino_core.io.readers.touchstone import read_touchstone
from pino_core.support.errors import InputError
from tests import oracle
from tests.solver_files import SHARED, needs_shared

pytestmark = needs_shared
NETWORK = SHARED / "cst-11-port" / "MWS-run-0001.s11p"
PATTERNS = SHARED / "cst-11-port" / "farfield"


def read(folder, name):
    (file,) = (file for file in find_pattern_files(SHARED / folder) if file.path.name == name)
    return file.read()


def test_all_1024_coders_match_the_wave_formula():
    """E = E_feed + E_P (Γ⁻¹ − S_PP)⁻¹ S_P,feed, from the files by other code."""
    lines = [line for line in NETWORK.read_text().splitlines() if line[:1] not in "!#"]
    sweep = np.array(" ".join(lines).split(), float).reshape(-1, 243)
    (row,) = sweep[np.isclose(sweep[:, 0], 5)]
    s = (row[1::2] * np.exp(1j * np.radians(row[2::2]))).reshape(11, 11)
    columns = []
    for port in range(1, 12):
        table = np.loadtxt(PATTERNS / f"farfield_source_(f=5)_[{port}].ffs", skiprows=31)
        cut = table[(table[:, 1] == 90) & (table[:, 0] < 360)]
        columns.append(np.concatenate([cut[:, 2] + 1j * cut[:, 3], cut[:, 4] + 1j * cut[:, 5]]))
    embedded = np.array(columns).T

    imported = import_exports(NETWORK, PATTERNS, ImportSettings(angles=choose_angles(count=180)))
    assert [check.status for check in imported.checks] == ["ok"] * 6
    antenna = imported.antenna
    for coder in oracle.all_coders(10):
        waves = np.linalg.solve(np.diag(2.0 * coder - 1) - s[1:, 1:], s[1:, 0])
        expected = embedded[:, 0] + embedded[:, 1:] @ waves
        feed_current = (1 - s[0, 0] - s[0, 1:] @ waves) / np.sqrt(50)
        pattern = antenna.e_oc @ oracle.currents(antenna, coder) * feed_current
        assert np.linalg.norm(pattern - expected) < 1e-9 * np.linalg.norm(expected)


def test_conjugated_and_shuffled_real_patterns_are_noticed(tmp_path):
    checks = import_exports(NETWORK, PATTERNS, ImportSettings(conjugate=True)).checks
    assert "conjugated" in next(check.detail for check in checks if check.status == "warning")
    for port in range(1, 12):
        name = {4: 9, 9: 4}.get(port, port)  # mirror images, which accept the same power
        shutil.copy(PATTERNS / f"farfield_source_(f=5)_[{port}].ffs", tmp_path / f"{name}.ffs")
    checks = import_exports(NETWORK, tmp_path).checks
    assert "4.ffs and 9.ffs" in next(check.detail for check in checks if check.status == "warning")


@pytest.mark.parametrize(
    "name",
    [
        *(f"FF_spherical_lin_{span}.txt" for span in ("pos180", "pos360", "sym180", "sym360")),
        "FF_L3_lin_pos180.txt",
        "FF_azel_lin_pos180.txt",
        "test_sph_ELin.txt",
    ],
)
def test_cst_ascii_files_agree_with_the_source_file(name):
    expected = read("cst-farfield", "FF.ffs")[0].grid.field
    (pattern,) = read("cst-farfield", name)
    field = pattern.grid.field * np.exp(2j * np.pi * pattern.distance_m / 0.299792458)
    np.testing.assert_allclose(field, expected, atol=5e-4 * abs(expected).max())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("test_sph.txt", "directivity"),
        ("test_sph_dirLin.txt", "directivity"),
        ("FF_spherical_circ_pos180.txt", "circular"),
    ],
)
def test_lossy_cst_ascii_files_are_refused(name, cause):
    with pytest.raises(InputError, match=f"{name}: it holds {cause}"):
        read("cst-farfield", name)


def test_hfss_and_feko_patterns_have_their_known_power_and_directivity():
    def power_w(grid):
        rings = (abs(grid.field) ** 2).sum(axis=2).mean(axis=1) * np.sin(np.radians(grid.theta_deg))
        return rings.sum() * np.radians(grid.step_deg) * np.pi / 376.7303

    (element,) = read("hfss", "exportelement_1.ffd")
    assert element.frequency_hz == 3.5e9
    assert power_w(element.grid) == pytest.approx(0.658, abs=0.002)
    (dipole,) = read("feko", "Dip0.ffe")
    intensity = (abs(dipole.grid.field[0, 0]) ** 2).sum() / (2 * 376.7303)
    assert 4 * np.pi * intensity / power_w(dipole.grid) == pytest.approx(10**0.217131, 0.005)
    (sector,) = read("feko", "Dip0sector.ffe")
    np.testing.assert_allclose(sector.grid.field, dipole.grid.field[6:31, 6:63], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["ansys.ts", "cst_example_4ports.s4p", "hfss_19.2.s10p", "test_multiport.s22p"]
)
def test_real_networks_pass_the_checks(name):
    sweep = read_touchstone(SHARED / "touchstone" / name)
    s = sweep.s[len(sweep.s) // 2]
    assert check_passivity(s).status == check_reciprocity(s).status == "ok"


@pytest.mark.parametrize(
    "names", [("ex_9.s1p", "ex_10.ts"), ("hfss_threeport_MA.s3p", "hfss_threeport_MA_50Ohm.s3p")]
)
def test_one_network_under_two_references_has_one_impedance(names):
    from skrf.network import s2z

    sweeps = [read_touchstone(SHARED / "touchstone" / name) for name in names]
    first, second = (s2z(sweep.s, sweep.reference_ohm) for sweep in sweeps)
    np.testing.assert_allclose(first, second, rtol=1e-4)
