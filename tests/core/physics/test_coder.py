import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.physics.coder import (
    Pins,
    as_coders,
    coder_from_bytes,
    coder_from_text,
    coder_to_bytes,
    coder_to_text,
)
from pino_core.support.errors import InputError


@given(st.lists(st.integers(0, 1), min_size=1, max_size=90))
def test_switch_one_is_the_first_character_and_the_lowest_bit(bits):
    coder = np.array(bits, np.uint8)
    data, text = coder_to_bytes(coder), coder_to_text(coder)
    assert int.from_bytes(data, "little") == int(text[::-1], 2)
    assert [int(character) for character in text] == bits
    assert coder_from_bytes(data, len(bits)).tolist() == bits
    assert coder_from_text(text, len(bits)).tolist() == bits


@pytest.mark.parametrize(
    ("read", "cause"),
    [
        (lambda: coder_from_bytes(b"\0", 9), "need 2"),
        (lambda: coder_from_bytes(b"\0\2", 9), "past switch 9"),
        (lambda: coder_from_text("0x1", 3), "each 0 or 1"),
        (lambda: as_coders([0, 2, 1], 3), "only 0 and 1"),
        (lambda: as_coders([[0, 1, 1], [0]], 3), "rectangular"),
        (lambda: Pins(open=(0,)).to_array(3), "switch 0 is pinned open.*1 to 3"),
        (lambda: Pins(short=(4,)).to_array(3), "switch 4 is pinned short"),
        (lambda: (Pins(open=(2,)) | Pins(short=(2,))).to_array(3), "both open and short"),
    ],
)
def test_bad_coders_and_pins_are_refused_by_name(read, cause):
    with pytest.raises(InputError, match=cause):
        read()


def test_pins_take_arrays_and_stay_comparable():
    pins = Pins(open=np.array([1, 3]), short=np.flatnonzero([0, 1]) + 1)
    assert pins == Pins(open=(1, 3), short=[2])
    assert (Pins() | pins).to_array(4).tolist() == [1, 0, 1, -1]
    with pytest.raises(InputError, match="a mask"):
        Pins(open=np.array([True, False]))
