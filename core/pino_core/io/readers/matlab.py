"""`.mat` files: MATLAB's versions 4 to 7.3, and Octave's text.

SciPy and h5py parse in C, and one damaged byte can crash or hang them. So they run in a child
process, which hands the variables back as an `.npz`.
"""

import io
import json
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

from pino_core.io.readers.mat_classic import read_version_4, read_version_5
from pino_core.io.readers.mat_hdf5 import read_version_73
from pino_core.io.readers.octave_text import is_octave_text, parse_octave_text
from pino_core.io.readers.text import decode, naming, read_text
from pino_core.io.readers.variables import Unread, Variables
from pino_core.support.errors import InputError
from pino_core.support.files import read_npz

MAX_READ_S = 120

_READERS = {"4": read_version_4, "5": read_version_5, "7.3": read_version_73}
_REFUSED = 2
_UNREAD = " unread"  # no variable has this name
_CHILD = f"import sys; sys.path[:] = sys.argv[3:]; import {__name__} as m; m._run(*sys.argv[1:3])"
_ADVICE = "save it again with `save -v7`"


def read_mat(path: Path) -> Variables:
    """The file's numeric arrays, in MATLAB's shapes."""
    with naming(path):
        with path.open("rb") as stream:
            start = stream.read(4096)
        if is_octave_text(decode(start)):
            return parse_octave_text(read_text(path))
    command = [sys.executable, "-c", _CHILD, str(path), _version(path, start), *sys.path]
    try:
        child = subprocess.run(command, capture_output=True, timeout=MAX_READ_S, check=False)
    except subprocess.TimeoutExpired:
        raise InputError(
            f"{path} was not read within the limit of {MAX_READ_S} s; save only what is needed"
        ) from None
    if child.returncode == _REFUSED:
        raise InputError(f"{path} {child.stdout.decode()}")
    if child.returncode != 0:
        *_, last = f"status {child.returncode}", *child.stderr.decode(errors="replace").splitlines()
        was_stopped = sys.platform != "win32" and -child.returncode == signal.SIGKILL
        if child.returncode == 1 or was_stopped:
            raise InputError(f"cannot read {path}: its reader ended with {last[:200]}")
        raise InputError(f"{path} is damaged: it crashes its reader; save it again")
    arrays = read_npz(path, child.stdout)
    unread = json.loads(arrays.pop(_UNREAD).tobytes())
    return Variables(arrays, {name: Unread(*fields) for name, fields in unread}, is_matlab=True)


def _version(path: Path, start: bytes) -> str:
    if b"\x89HDF" in (start[:4], start[512:516]):
        return "7.3"
    if start[126:128] in (b"IM", b"MI") and 0 not in start[:4]:
        return "5"
    if not start:
        cause = "empty"
    elif start.startswith(b"MATLAB"):
        cause = "truncated inside its header" if len(start) < 128 else "damaged in its header"
    elif start.startswith(b"Octave-1-"):
        cause = f"in Octave's own binary format, which is not read; {_ADVICE}"
    elif start.startswith(b"\x1f\x8b"):
        cause = f"compressed with gzip; unpack it, or {_ADVICE}"
    elif 0 in start[:4]:
        return "4"
    elif 0 not in start:
        cause = f"plain text with no named variables, as from `save -ascii`; {_ADVICE}"
    else:
        cause = "not a MATLAB .mat file"
    raise InputError(f"{path} is {cause}")


def _run(path: str, version: str) -> None:
    """The child: write the file's variables to stdout, or the reason for refusing it."""
    try:
        variables = _READERS[version](Path(path))
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        sys.exit(_REFUSED)
    unread = [(name, (item.what, item.lengths)) for name, item in variables.unread.items()]
    arrays = {**variables.arrays, _UNREAD: np.frombuffer(json.dumps(unread).encode(), np.uint8)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, values, allow_pickle=False)
    sys.stdout.buffer.write(buffer.getbuffer())
