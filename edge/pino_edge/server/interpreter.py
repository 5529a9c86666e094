"""Process-wide settings for a program whose job is to answer on time."""

import gc
import sys


def shorten_pauses() -> None:
    """Call once everything is loaded.

    By default a thread may hold the GIL for 5 ms, and a full garbage collection walks every
    object that the imports made, which takes far longer.
    """
    sys.setswitchinterval(200e-6)
    gc.collect()
    gc.freeze()
