import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc.core import counts
from jaxabc.core.rng import keys

numbers = st.one_of(st.integers(0, 2**55), st.integers(2**32 - 3, 2**32 + 3), st.integers(0, 9))


@given(numbers, numbers)
def test_counts_do_what_python_integers_do(a, b):
    x, y = counts.from_int(a), counts.from_int(b)
    assert counts.to_number(counts.add(x, y)) == a + b
    assert counts.to_number(counts.subtract(x, y)) == max(a - b, 0)
    assert counts.less(x, y) == (a < b)
    assert counts.gap(x, y) == min(max(b - a, 0), counts.LARGEST_STEP)
    assert counts.to_number(counts.from_float(np.float32(a))) == int(np.float32(a))


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_no_key_repeats_across_streams_or_past_two_to_the_32(make):
    starts = np.stack([counts.from_int(n) for n in (0, 2**31 - 500, 2**32 - 500, 2**33)])
    indices = counts.advance(starts[:, None], np.arange(1000))
    found = [keys.key_at(make(0), stream, indices) for stream in (0, 1)]
    assert found[0].dtype == make(0).dtype
    words = np.concatenate([np.reshape(keys.key_words(k), (-1, 2)) for k in found])
    assert len(np.unique(words, axis=0)) == 8000
