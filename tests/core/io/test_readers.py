import contextlib
import pickle
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pino_core.io.importing.exports import import_exports
from pino_core.io.readers.pattern_folder import PARSERS, PatternFile
from pino_core.io.readers.text import MAX_TEXT_BYTES
from pino_core.io.readers.touchstone import parse_touchstone, read_touchstone
from pino_core.support.errors import InputError
from tests import fuzz_readers
from tests import solver_files as sf

DIPOLES = sf.Dipoles(3)
FIELD = DIPOLES.embedded(0)
COARSE = sf.ffs(FIELD, 30)
SEEDS = fuzz_readers.seeds()
ODD_WORDS = [
    "",
    "0",
    "-1",
    "1e29",
    "1e308",
    "1e-320",
    "nan",
    "inf",
    "9" * 5000,
    "1,5",
    "x",
    "\n",
    "#",
]


def s_at(text, name="a.s3p", frequency_hz=2.4e9):
    return parse_touchstone(text, Path(name)).at(frequency_hz)[0]


def version_2(parameter, matrix, extra=""):
    return (
        f"[Version] 2.0\n# Hz {parameter} RI\n[Number of Ports] {len(matrix)}\n{extra}"
        f"[Network Data]\n{sf.matrix_rows(2.4e9, matrix)}[End]\n"
    )


@pytest.mark.parametrize(
    "text",
    [
        sf.touchstone(DIPOLES.s, "RI r 50 MHz", [2400]),
        sf.touchstone(DIPOLES.z / 50, "GHz Z RI R 50"),
        sf.touchstone(np.linalg.inv(DIPOLES.z) * 50, "GHz Y RI R 50"),
        sf.touchstone(abs(DIPOLES.s) + 1j * np.angle(DIPOLES.s, deg=True), ""),
        sf.touchstone(20 * np.log10(abs(DIPOLES.s)) + 1j * np.angle(DIPOLES.s, deg=True), "dB"),
        version_2("Z", DIPOLES.z, "[Begin Information]\nabout\n[End Information]\n"),
        version_2("Y", np.linalg.inv(DIPOLES.z)),
        version_2("S", [DIPOLES.s[n, n:] for n in range(3)], "[Matrix Format] Upper\n"),
    ],
    ids=["s", "z", "y", "defaults", "db", "z-2", "y-2", "upper"],
)
def test_touchstone_parameters_and_versions_agree(text):
    np.testing.assert_allclose(s_at(text), DIPOLES.s, atol=1e-10)


def test_unequal_references_and_two_port_orders():
    dipoles = sf.Dipoles(3, references=np.array([1.0, 50, 75]))
    text = version_2("Z", dipoles.z, "[Reference]\n1 ! a\n50 ! b\n75\n")
    np.testing.assert_allclose(s_at(text, "a.ts"), dipoles.s, atol=1e-10)
    s = np.array([[0.1, 0.2], [0.3, 0.4]])
    np.testing.assert_allclose(s_at(sf.touchstone(s), "a.S2P"), s)
    text = version_2(
        "S", [[0.1, 0.2], [0.4]], "[Two-Port Data Order] 21_12\n[Matrix Format] Upper\n"
    )
    np.testing.assert_allclose(s_at(text, "a.ts"), [[0.1, 0.2], [0.2, 0.4]])


def test_the_sweep_is_interpolated_and_a_coarse_one_is_named(caplog):
    def sweep(step):
        return "# GHz S MA\n" + "".join(f"{f} 0.9 {-200 * f}\n" for f in np.arange(2.01, 3, step))

    assert s_at(sweep(0.05), "a.s1p").item() == pytest.approx(
        0.9 * np.exp(-480j * np.pi / 180), 1e-4
    )
    assert "finer" not in caplog.text
    s_at(sweep(0.25), "a.s1p")
    assert "export a finer sweep" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s3p", sf.touchstone(DIPOLES.s)[:-60], "truncated"),
        ("a.s3p", sf.touchstone(DIPOLES.s)[:-3], "truncated inside its last number"),
        ("a.s3p", "# GHz S RI\n2.4 0.1 0.2\n", "whole 3-port matrices"),
        ("a.s4p", sf.touchstone(DIPOLES.s), "misnamed"),
        ("a.txt", sf.touchstone(DIPOLES.s), "number of ports"),
        ("a.s1p", "2.4 0.1 0.2\n", "no option line"),
        ("a.s1p", "# GHz H RI\n2.4 0.1 0.2\n", "line 1 .* S, Y or Z"),
        ("a.s1p", "# GHz S RI\n\n2.4 NaN 0.2\n", "line 3 .* finite numbers"),
        ("a.s1p", "# GHz S RI\n2.4 0 0\n2.4 1 0\n", "do not ascend"),
        ("a.s1p", "# GHz S RI R 0\n2.4 0 0\n", "reference impedance"),
        ("a.s1p", "!Data is not renormalized\n# GHz S RI\n2.4 0 0\n", "no port impedances"),
        ("a.ts", version_2("S", DIPOLES.s, "[Number of Frequencies] 2\n")[:-6], "truncated"),
        ("a.ts", version_2("S", DIPOLES.s, "[Mixed-Mode Order] D1,2 C1,2 S3\n"), "mixed-mode"),
        ("a.s999999999p", "# GHz S RI\n2.4 0 0\n", "the limit"),
        ("a.ts", "[Version] 2.0\n#\n[Number of Ports] 999999999\n", "past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_touchstone_files_are_refused(name, text, message):
    with pytest.raises(InputError, match=message):
        s_at(text, name)


def test_a_pickle_named_as_touchstone_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    (tmp_path / "a.s2p").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match=r"a\.s2p"):
        read_touchstone(tmp_path / "a.s2p")
    assert not (tmp_path / "ran").exists()


def test_other_writers_ffs_files():
    text = sf.ffs(FIELD, 90)
    older = text.replace("3.0", "2.1").replace("// #Frequencies\n1 \n", "")
    older = re.sub(r"(?<=\d) (?=[-\d])", ", ", older).replace("\n", " // note\n")
    (expected,), (pattern,) = PARSERS["ffs"](text), PARSERS["ffs"](older)
    np.testing.assert_array_equal(pattern.grid.field, expected.grid.field)


def test_azimuth_and_elevation_are_resampled():
    moment = np.array([1.0, 2, 3])
    el, az = np.radians(sf.mesh(sf.steps(-90, 90, 10), sf.steps(0, 350, 10)))
    along_az = np.array([np.cos(az), 0 * az, -np.sin(az)])
    along_el = np.array([-np.sin(el) * np.sin(az), np.cos(el), -np.sin(el) * np.cos(az)])
    field = np.array([moment @ along_az, moment @ along_el])
    text = sf.cst_ascii(lambda *_: field, 10, (-90, 90), (0, 350), basis="Azimu Eleva")
    (pattern,) = PARSERS["txt"](text.replace("Theta [deg.]  Phi  ", "Elev. [deg.]  Azim."))
    phi = np.radians(pattern.grid.phi_deg)
    equator = np.stack([np.full(36, -3), 2 * np.cos(phi) - np.sin(phi)], axis=1)
    np.testing.assert_allclose(pattern.grid.field[9], equator, atol=1e-4)


@pytest.mark.parametrize(("suffix", "text"), SEEDS[:3], ids=["ffs", "ffd", "ffe"])
def test_a_file_cut_anywhere_is_refused(suffix, text):
    for length in range(len(text) - 1):
        with pytest.raises(InputError):
            PARSERS[suffix](text[:length])


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("ffs", sf.ffs(FIELD, 90).replace("\n5 3\n", "\n999999999 3\n"), "past the limit"),
        ("ffs", sf.ffs(FIELD, 90).replace("\n5 3\n", "\n99999 99999\n"), "past the limit"),
        ("ffs", sf.ffs(FIELD, 90).replace("\n1 \n", "\n1000000000 \n"), "past the limit"),
        ("ffs", sf.ffs(FIELD, 90).replace("\n5 3\n", "\n3 5\n"), "3 values of φ"),
        ("ffs", sf.ffs(FIELD, 90).replace("Farfield \n", "Multipoles\n"), "line 7 .*multipoles"),
        ("ffs", sf.ffs(FIELD, 90) + "1 2 3 4 5 6\n", "follows the last row"),
        ("ffd", "0 180 1e12\n0 360 3\n", "past the limit"),
        ("ffd", "0 180 1000\n0 360 1000\n1 2 3 4\n", "truncated"),
        ("ffd", "0 0 1\n0 9 2\n\n1 2 nan 4\n1 2 3 4\n", "line 4 .*finite"),
        ("ffe", sf.ffe(FIELD, 90).replace("Samples: 3", "Samples: 99999999"), "past the limit"),
        ("ffe", sf.ffe(FIELD, 90).replace("Spherical", "Cartesian"), "should say Spherical"),
        ("txt", sf.cst_ascii(FIELD).rsplit("\n", 3)[0], "truncated"),
        ("txt", sf.cst_ascii(FIELD) + sf.cst_ascii(FIELD).split("-\n")[1], "more than once"),
        ("txt", sf.cst_ascii(FIELD, kind="Gain", unit="dB").replace("dB", "  "), "header's unit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_far_fields_are_refused(suffix, text, message):
    with pytest.raises(InputError, match=message):
        PARSERS[suffix](text)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "1.ffs").open("wb") as stream:
        stream.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match=r"1\.ffs: it is past the limit of 256 MiB"):
        PatternFile(path=tmp_path / "1.ffs", format="ffs").read()


@pytest.mark.parametrize("seed", range(len(SEEDS)))
@settings(max_examples=100)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 200), st.sampled_from(ODD_WORDS) | st.text()), max_size=3
    )
)
def test_edited_files_are_read_or_refused(seed, edits):
    suffix, text = SEEDS[seed]
    words = re.split(r"(\s+)", text)
    for place, word in edits:
        words[place % len(words)] = word
    with contextlib.suppress(InputError) if edits else contextlib.nullcontext():
        fuzz_readers.read(suffix, "".join(words).encode())


@settings(max_examples=100)
@given(
    name=st.sampled_from(["a.s2p", "1.ffs"]),
    place=st.integers(0, 90),
    word=st.sampled_from(ODD_WORDS),
)
def test_an_edited_set_is_imported_or_refused(name, place, word):
    files = {
        "a.s2p": sf.touchstone(DIPOLES.s[:2, :2], frequencies=[2.4]),
        "1.ffs": COARSE,
        "2.ffs": COARSE,
    }
    parts = re.split(r"(?<=\s)(-?\d\S*)", files[name])
    parts[(2 * place + 1) % (len(parts) - 1)] = word
    files[name] = "".join(parts)
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(InputError):
        for file, text in files.items():
            Path(folder, file).write_text(text)
        antenna = import_exports(Path(folder, "a.s2p"), folder).antenna
        assert (antenna.num_switches, antenna.num_angles) == (1, 72)


@given(suffix=st.sampled_from([*PARSERS, "s2p"]), data=st.binary())
def test_random_bytes_are_refused(suffix, data):
    with pytest.raises(InputError):
        fuzz_readers.read(suffix, data)
