import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxabc.models.genetics.stepwise import skellam

BOUND = 1e-6


def tail_points(means):
    """Means, sizes k, and the exact P(|X| >= k), for up to 40 sizes a mean."""
    points = []
    for mean in means:
        sizes = np.arange(1, int(9 * mean**0.5) + 20)
        tails = 2 * np.cumsum(special.ive(sizes, mean)[::-1])[::-1]
        points.append(np.c_[np.full(len(sizes), mean), sizes, tails][:: 1 + len(sizes) // 40])
    return np.concatenate(points).T


def words_at(level):
    """The words whose uniform number is `level`, and whose sign is positive."""
    return (np.clip(level * 2**31, 0, 2**31 - 1).astype(np.uint32) << 1) | 1


def assert_steps_at_the_exact_tails(draw, mean, size, tail):
    assert np.all(draw(words_at(tail + BOUND), mean) < size)
    assert np.all((draw(words_at(tail - BOUND), mean) >= size)[tail > BOUND])


@pytest.mark.parametrize("wide", [False, True])
def test_every_tail_probability_is_within_the_stated_bound(wide):
    means = np.r_[0, 10, 10.0001, np.geomspace(1e-7, 1e7, 150), np.linspace(0.1, 30, 150)]
    with jax.enable_x64(wide):
        points = tail_points(means.astype(np.float32).astype(float))
        assert_steps_at_the_exact_tails(jax.jit(skellam.changes), *points)


def test_quick_changes_are_within_the_same_bound():
    points = tail_points(np.linspace(0, skellam.QUICK_MEAN, 100))
    draw = jax.jit(lambda words, mean: skellam.quick_changes([words], mean)[0])
    assert_steps_at_the_exact_tails(draw, *points[:, points[1] <= skellam.QUICK_SIZE])


def test_far_tails_are_not_clipped():
    mean, size, tail = tail_points([0.5, 3.0, 10.0, 11.0, 300.0])
    drawn = jax.jit(skellam.changes)(words_at(0.9 * tail), mean)
    assert np.all((drawn >= size)[tail > 1e-8])


def test_the_lowest_bit_is_the_sign():
    words = words_at(np.array([0.01, 0.01]))
    first, second = jax.jit(skellam.changes)(words ^ np.uint32([0, 1]), jnp.full(2, 50.0))
    assert first == -second > 0
