import jax
import numpy as np
import pytest
from scipy import stats

from jaxabc.models import coalescent
from jaxabc.models.genetics.trees import shuffled

LEVEL = 1e-4


def trees(size, count):
    keys = jax.random.split(jax.random.key(size), count)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda key: coalescent(key, size)))(keys))


@pytest.mark.parametrize("size", [pytest.param(2, marks=pytest.mark.slow), 70])
def test_height_length_and_balance_agree_with_theory(size):
    tree, lineages = trees(size, 20_000), np.arange(2, size + 1)
    means = 2 / (lineages * (lineages - 1))
    for values, parts in ((tree.height, means), (tree.length, lineages * means)):
        assert abs(values.mean() - parts.sum()) < 4 * np.sqrt((parts**2).sum() / len(values))
    # Half the length is the largest of n - 1 unit exponentials.
    assert stats.kstest(tree.length, lambda x: (-np.expm1(-x / 2)) ** (size - 1)).pvalue > LEVEL
    assert (np.sort(tree.splits) == np.arange(1, size)).all()
    assert (np.sort(tree.labels) == np.arange(size)).all()
    if size > 2:
        assert stats.chisquare(np.bincount(tree.splits[:, 0])[1:]).pvalue > LEVEL


def test_a_long_shuffle_is_the_short_one_done_another_way(monkeypatch):
    def shuffle():
        return jax.jit(lambda keys: shuffled(keys, 150, 1))(jax.random.split(jax.random.key(0), 5))

    looked_up = shuffle()
    monkeypatch.setattr("jaxabc.models.genetics.trees.MOST_COMPARED_ROWS", 150)
    np.testing.assert_array_equal(looked_up, shuffle())


def test_every_ranked_and_labelled_tree_is_equally_likely():
    tree = trees(4, 20_000)
    _, counts = np.unique(np.c_[tree.splits, tree.labels], axis=0, return_counts=True)
    assert len(counts) == 6 * 24
    assert stats.chisquare(counts).pvalue > LEVEL


def test_branches_nest_and_give_the_neutral_spectrum():
    tree = trees(9, 20_000)
    first, stop, length, parent = map(np.asarray, jax.jit(jax.vmap(type(tree).branches))(tree))
    np.testing.assert_allclose(length.sum(1), tree.length, rtol=1e-5)
    assert (parent[:, :2] == -1).all() and (parent < np.arange(16)).all()
    np.testing.assert_array_equal(np.take_along_axis(first, parent[:, 2::2], 1), first[:, 2::2])
    np.testing.assert_array_equal(np.take_along_axis(stop, parent[:, 3::2], 1), stop[:, 3::2])
    for descendants in range(1, 9):
        total = (length * (stop - first == descendants)).sum(1)
        assert abs(total.mean() - 2 / descendants) < 4 * stats.sem(total)


def test_one_leaf_is_refused():
    with pytest.raises(ValueError, match="num_leaves must be a whole number of at least 2"):
        coalescent(jax.random.key(0), 1)
