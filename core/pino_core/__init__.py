"""Pixel antennas, their channels, and exact search for their coders.

The names here and in `pino_edge` are the public Python interface. Submodules are internal.
"""

import lazy_loader

# The names are listed in `__init__.pyi`, and each is imported at its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
