"""A boxed tuple, as kernels and Python see it."""

import gc
from typing import NamedTuple

import numpy as np

from pino_core.support.box import box
from pino_core.support.jit import bound_to, kernel


class Inner(NamedTuple):
    is_set: bool
    values: np.ndarray


class Outer(NamedTuple):
    scale: complex
    plain: Inner
    boxed: Inner
    totals: np.ndarray


@kernel
def add_up(outer):
    for place, (is_set, values) in enumerate(
        (outer.plain, Inner(outer.boxed.is_set, outer.boxed.values))
    ):
        outer.totals[place] += outer.scale * values.sum() + is_set


def test_a_kernel_works_in_the_arrays_that_only_the_box_keeps():
    inner = box(Inner(False, np.full(50_000, 2.0)))
    outer = box(Outer(1j, Inner(True, np.arange(5.0)), inner, np.zeros(2, complex)))
    del inner
    gc.collect()
    add_up(outer)
    bound_to(add_up, outer)(outer)
    assert outer.totals.tolist() == [2 + 20j, 200_000j]
