"""Tables as spreadsheets save them, and folders of sweeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pino_core import InputError, reference_antenna
from pino_core.io.reflections import coder_list_bytes, read_reflections

ANTENNA = reference_antenna()
CODERS = np.random.default_rng(1).integers(0, 2, (3, 39), np.uint8)
TEXTS = ["".join(map(str, coder)) for coder in CODERS]
S11 = [0.5 - 0.25j, -0.125 + 0.75j, 0.001]
HEADER = "coder,s11_re,s11_im\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "m.csv").write_bytes(text.encode(encoding))
    return read_reflections(tmp_path / "m.csv", ANTENNA)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", ",,", " ."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "sep=;", "Board 7, 23 °C"]),
    prefix=st.sampled_from(["b", "B", "0b", "'", ""]),
    frequency=st.sampled_from(["2412000000", "2.412E+09", "2412 MHz", "2'412'000'000"]),
    order=st.permutations(range(5)),
)
def test_tables_read_alike(tmp_path_factory, marks, encoding, end, title, prefix, frequency, order):
    rows = [["Coder", "S11 (re)", "s11_im", "Frequency (Hz)", "note"]]
    for text, s11 in zip(TEXTS, map(complex, S11), strict=True):
        numbers = (str(s11.real), f"{s11.imag:E}", frequency)
        rows.append([prefix + text, *(n.replace(".", marks[1]) for n in numbers), "fine"])
    lines = [marks[0].join(f'"{row[at]}"' for at in order) for row in rows]
    text = end.join([title, *lines, marks[0] * 4, ""])
    data = read(tmp_path_factory.mktemp("table"), text, encoding)
    assert np.array_equal(data.coders, CODERS)
    assert (data.s11.tolist(), data.frequency_hz.tolist()) == (S11, [2.412e9] * 3)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1.01E+38,0,0", r"spreadsheet has turned the coder into the number 1\.01E\+38"),
        ("101101,0,0", "dropped its leading zeros"),
        (f"{'101101101101101':0<39},0,0", "has rounded it"),
        (f"b{TEXTS[0]}1,0,0", "40 bits, but the antenna has 39"),
        ("b01x,0,0", "each 0 or 1"),
        (",0,0", "coder is missing"),
        (f"b{TEXTS[0]},0,5,0,25", "more cells than"),
        (f"b{TEXTS[0]},0.5", "s11_im is empty"),
        (f"b{TEXTS[0]},#N/A,0", "s11_re is '#N/A'"),
        (f"b{TEXTS[0]},nan,0", "not a number"),
        (f"b{TEXTS[0]},-12,45", "magnitude of 46.6"),
        ("#NUM!,0,0", "each 0 or 1"),
    ],
)
def test_a_bad_row_is_refused_with_its_number(tmp_path, row, cause):
    with pytest.raises(InputError, match=rf"m\.csv: row 4: .*{cause}"):
        read(tmp_path, f"{HEADER}b{TEXTS[1]},0,0\n\n{row}\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header row"),
        (HEADER, "no rows"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("coder,s11_re,s11_im,frequency_ghz\n", "give it in hertz"),
        ("coder,s11_re,s11_im,s11_im\n", "two columns"),
    ],
)
def test_a_file_that_is_no_table_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def write_sweeps(folder, names, ghz=(2.3, 2.4, 2.42)):
    for name, s11 in zip(names, S11, strict=False):
        ohm = 50 * (1 + s11) / (1 - s11)
        value = complex((ohm - 75) / (ohm + 75))
        rows = "".join(f"{f} {value.real} {value.imag}\n" for f in ghz)
        (folder / name).write_text(f"# GHz S RI R 75\n{rows}")
    header, *listed = coder_list_bytes(CODERS).splitlines()
    (folder / "coders.csv").write_bytes(b"\n".join([header, *listed[::-1]]))  # as if sorted


@pytest.mark.parametrize(
    "names",
    [
        [f"b{text}.s1p" for text in TEXTS],
        [f"board7_{text}.S1P" for text in TEXTS],
        [f"board7_{number}.s1p" for number in (1, 2, 3)],
        [f"{number:03}.s1p" for number in (0, 1, 2)],
    ],
)
def test_sweeps_are_matched_by_coder_or_by_number_and_taken_to_50_ohm(tmp_path, names):
    write_sweeps(tmp_path, names)
    data = read_reflections(tmp_path, ANTENNA)
    assert data.frequency_hz.tolist() == [2.4e9, 2.42e9] * 3
    for coder, s11 in zip(CODERS, S11, strict=True):
        assert data.s11[(data.coders == coder).all(axis=1)] == pytest.approx([s11] * 2)


@pytest.mark.parametrize(
    ("names", "ghz", "cause"),
    [
        ([], (), r"no \.s1p"),
        (["1.s1p", "2.s1p", "3.s1p"], (5, 6), r"1\.s1p: .* outside the antenna's band"),
        (["1.s1p", "3.s1p"], (2.4,), "number 2 is missing"),
        (["1.s1p", "2.s1p", "9.s1p"], (2.4,), "lists coders 1 to 3"),
        (["1_2.s1p", "2_3.s1p", "3_1.s1p"], (2.4,), "one number only"),
        ([f"b{TEXTS[0]}.s1p", "short.s1p"], (2.4,), r"short\.s1p: its name"),
    ],
)
def test_a_bad_folder_is_refused_by_name(tmp_path, names, ghz, cause):
    write_sweeps(tmp_path, names, ghz)
    with pytest.raises(InputError, match=cause):
        read_reflections(tmp_path, ANTENNA)
