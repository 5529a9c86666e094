"""A boxed tuple, as kernels and Python see it."""

import copy
import gc
from typing import NamedTuple

import numpy as np
import pytest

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
    outer.totals[0] += outer.scale * outer.plain.values.sum() + outer.plain.is_set
    outer.totals[1] += outer.scale * outer.boxed.values.sum() + outer.boxed.is_set


def test_a_kernel_works_in_the_arrays_that_only_the_box_keeps():
    inner = box(Inner(False, np.full(50_000, 2.0)))
    outer = box(Outer(1j, Inner(True, np.arange(5.0)), inner, np.zeros(2, complex)))
    del inner
    gc.collect()
    add_up(outer)
    bound_to(add_up, outer)(outer)
    assert outer.totals.tolist() == [2 + 20j, 200_000j]


def test_tuples_of_one_class_may_hold_different_arrays():
    whole = np.arange(6.0)
    for values in (whole, whole[::2], whole.astype(np.float32), whole.reshape(2, 3)):
        inner = Inner(False, values)
        outer = box(Outer(1j, inner, box(inner), np.zeros(2, complex)))
        add_up(outer)
        assert outer.totals.tolist() == [1j * values.sum()] * 2


def test_a_copy_that_could_outlive_the_arrays_is_refused():
    with pytest.raises(TypeError, match="holds addresses"):
        copy.deepcopy(box(Inner(False, np.zeros(2))))
