"""Write `.mat` files as MATLAB lays them out."""

import h5py
import numpy as np
from scipy.io import savemat


def save_v5(path, arrays):
    savemat(path, arrays, appendmat=False, do_compression=True)
    return path


def save_v73(path, arrays):
    """HDF5 after a 512-byte header, with dimensions reversed and complex values as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, given in arrays.items():
            is_text = isinstance(given, str)
            values = np.atleast_2d(np.uint16(list(given.encode())) if is_text else given).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file[name] = values
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path
