import h5py
import numpy as np
import pytest
from scipy.io import savemat

from pino_core.channels.fading import complex_normal
from pino_core.io.channel_files import load_channels_or_scenes
from pino_core.support.errors import InputError
from tests.mat_files import save_v5, save_v73

MATRICES = complex_normal(np.random.default_rng(0), 3, 8, 8)
VECTORS = MATRICES @ np.full(8, 8**-0.5)


def load(folder, array, **options):
    np.save(folder / "g.npy", array)
    return load_channels_or_scenes(folder / "g.npy", 4, **options)


@pytest.mark.parametrize(
    ("array", "layout", "expected"),
    [
        (VECTORS[0], None, VECTORS[:1]),
        (np.asfortranarray(VECTORS), None, VECTORS),
        (VECTORS.astype(">c8"), "vectors", VECTORS),
        (VECTORS.real, None, VECTORS.real),
        (MATRICES, None, VECTORS),
        (MATRICES[0], "matrix", VECTORS[:1]),
        (MATRICES[0], "vectors", MATRICES[0]),
    ],
)
def test_each_shape_gives_vectors(tmp_path, array, layout, expected):
    channels = load(tmp_path, array, layout=layout)
    assert channels.dtype == np.complex128
    assert channels.shape == expected.shape
    np.testing.assert_allclose(channels, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (MATRICES[0], {}, r"ambiguous.*--layout vectors\|matrix"),
        (VECTORS, {"layout": "matrix"}, "does not fit --layout matrix"),
        (VECTORS, {"variable": "g"}, "leave out --variable"),
        (VECTORS.T, {}, "transpose it"),
        (MATRICES[:, :7], {}, r"shape is \(3, 7, 8\)"),
        (np.array(1.0), {}, r"shape is \(\)"),
        (VECTORS[:0], {}, "no channels"),
        (np.array(["a"] * 8), {}, "must hold numbers"),
        (np.array([None] * 8), {}, "pickled"),
        (VECTORS * [[1], [np.nan], [1]], {}, "index 1, .*NaN"),
        (VECTORS * [[1], [1], [0]], {}, "index 2, .*all zero"),
        (VECTORS * 1e200, {}, "index 0, .*rescale"),
    ],
)
def test_bad_channels_are_refused_by_file_and_cause(tmp_path, array, options, message):
    with pytest.raises(InputError, match=rf"g\.npy.*{message}"):
        load(tmp_path, array, **options)


def test_npz_arrays_are_found_by_name_or_shape(tmp_path):
    path = tmp_path / "g.npz"
    np.savez(path, channels=VECTORS, other=2 * VECTORS)
    np.testing.assert_array_equal(load_channels_or_scenes(path, 4), VECTORS)
    np.testing.assert_array_equal(load_channels_or_scenes(path, 4, variable="other"), 2 * VECTORS)
    np.savez(path, g=VECTORS, snr=np.ones(3))
    np.testing.assert_array_equal(load_channels_or_scenes(path, 4), VECTORS)
    np.savez(path, g=VECTORS, h=VECTORS)
    for variable in (None, "absent"):
        with pytest.raises(InputError, match=r"g \(3, 8\), h \(3, 8\).*--variable"):
            load_channels_or_scenes(path, 4, variable=variable)


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("array", [VECTORS.T, MATRICES, np.moveaxis(MATRICES, 0, -1)])
def test_mat_files_keep_their_shape_and_imaginary_parts(tmp_path, save, array):
    path = save(tmp_path / "G.MAT", {"H": array, "note": "8 chars."})
    np.testing.assert_allclose(load_channels_or_scenes(path, 4), VECTORS)


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    path = tmp_path / "g.mat"
    savemat(path, {"g": VECTORS})
    data = bytearray(path.read_bytes())
    assert data[176] == 9  # the type code of the real parts
    data[176:178] = b"\xff\x7f"
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"g\.mat is damaged"):
        load_channels_or_scenes(path, 4)


def test_a_mat_file_that_claims_a_huge_array_is_refused(tmp_path):
    with h5py.File(tmp_path / "g.mat", "w") as file:
        file.create_dataset("g", (10**6, 10**6), "f8", chunks=(8, 8))
    with pytest.raises(InputError, match="past the limit"):
        load_channels_or_scenes(tmp_path / "g.mat", 4)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "g.csv").write_text("1,2")
    with pytest.raises(InputError, match="is not a NumPy"):
        load_channels_or_scenes(tmp_path / "g.csv", 4)
    with pytest.raises(InputError, match="cannot read"):
        load_channels_or_scenes(tmp_path / "absent.npy", 4)
