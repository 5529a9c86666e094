"""The Python client. It loads no Numba."""
