"""Aligned sequences and their summaries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc.core.pytrees import Struct, is_traced
from jaxabc.core.types import ArrayLike
from jaxabc.models.genetics.trees import Tree


class Alignment(Struct):
    """Aligned sequences. A simulated one is never written out unless `bases` is used.

    Its summaries are `variable_sites`, `haplotypes`, `diversity`, `tajimas_d` and
    `folded_spectrum`. All are NaN if the simulation was invalid.

    Attributes:
        bases: An `int8` array of sequences by sites, with A = 0, G = 1, C = 2, T = 3.
        counts: How many sequences have each base at each site: sites by 4.
        variable_sites: The number of sites with more than one base.
        haplotypes: The number of distinct sequences.

    Examples:
        >>> alignment = jaxabc.models.Alignment.from_bases([[0, 1, 2], [0, 1, 3], [0, 1, 3]])
        >>> int(alignment.variable_sites), int(alignment.haplotypes)
        (1, 2)
    """

    bases: Array
    counts: Array
    variable_sites: Array
    haplotypes: Array

    @classmethod
    def from_bases(cls, bases: ArrayLike) -> "Alignment":
        """The alignment of sequences that are written out.

        Args:
            bases: An integer array of sequences by sites, with A = 0, G = 1, C = 2, T = 3.

        Returns:
            The alignment, with its summaries.
        """
        array = _check_bases(bases)
        counts = jnp.stack([(array == base).sum(0, dtype=np.int32) for base in range(4)], -1)
        variable = (counts.max(-1) < len(array)).sum()
        distinct = _count_distinct(array)
        return cls(jnp.asarray(array), counts, variable.astype(float), distinct.astype(float))

    @property
    def num_sequences(self) -> int:
        """The size of the sample."""
        return self.bases.shape[-2]

    @property
    def diversity(self) -> Array:
        """The mean number of sites at which two of the sequences differ (not divided by length)."""
        size, counts = self.num_sequences, self.counts.astype(float)
        return self._if_valid((counts * (size - counts)).sum((-2, -1)) / (size * (size - 1)))

    @property
    def tajimas_d(self) -> Array:
        """Tajima's (1989) D: (diversity − V / a₁) / √(e₁ V + e₂ V (V − 1)), for V variable sites.

        It is taken as 0 where it is undefined: with no variable site or fewer than 4 sequences.
        """
        size, variable = self.num_sequences, self.variable_sites
        if size < 4:
            return 0 * variable
        a1, a2 = (float((1 / np.arange(1, size) ** power).sum()) for power in (1.0, 2.0))
        c1 = (size + 1) / (3 * (size - 1)) - 1 / a1
        c2 = 2 * (size**2 + size + 3) / (9 * size * (size - 1)) - (size + 2) / (a1 * size)
        variance = c1 / a1 * variable + (c2 + a2 / a1**2) / (a1**2 + a2) * variable * (variable - 1)
        return (self.diversity - variable / a1) / jnp.sqrt(jnp.where(variable > 0, variance, 1))

    @property
    def folded_spectrum(self) -> Array:
        """The numbers of sites whose smaller class holds 1, 2, ..., n // 2 sequences.

        A site's two classes are its commonest base and all the others.
        """
        size, commonest = self.num_sequences, self.counts.max(-1)
        minor = jnp.minimum(commonest, size - commonest)
        tally = jnp.vectorize(lambda row: jnp.bincount(row, length=size), signature="(s)->(n)")
        return tally(minor)[..., 1 : size // 2 + 1] + 0 * self.variable_sites[..., None]

    def _if_valid(self, value: Array) -> Array:
        return jnp.where(jnp.isnan(self.variable_sites), jnp.nan, value)


class Sample(Struct):
    """What the sequence model simulates: the sequences, and the tree that they came down."""

    tree: Tree
    alignment: Alignment


SUMMARIES = ("variable_sites", "haplotypes", "diversity", "tajimas_d", "folded_spectrum")


def _count_distinct(bases: Array) -> Array:
    if not is_traced(bases):  # Comparing every pair would take minutes for thousands of genomes.
        return jnp.asarray(len({row.tobytes() for row in np.asarray(bases)}))
    numbers = jnp.arange(len(bases))
    repeats = jax.lax.map(
        lambda number: ((bases == bases[number]).all(1) & (numbers < number)).any(), numbers
    )
    return (~repeats).sum()


def _check_bases(bases: Any) -> Any:
    """The bases as `int8`; in NumPy if they are known, which counts them far sooner."""
    array = bases if is_traced(bases) else np.asarray(bases)
    if array.ndim != 2 or array.dtype.kind not in "iuf" or len(array) < 2 or not array.size:
        raise ValueError(
            "An alignment must be an integer array of two or more sequences by sites, with "
            f"A = 0, G = 1, C = 2, T = 3; got {array.dtype} of shape {array.shape}."
        )
    if is_traced(array):
        return array.astype(jnp.int8)
    wrong = (array != 0) & (array != 1) & (array != 2) & (array != 3)
    if wrong.any():
        sequence, site = np.argwhere(wrong)[0]
        raise ValueError(
            f"Sequence {sequence} has {array[sequence, site]} at site {site}, but bases are coded "
            "A = 0, G = 1, C = 2, T = 3. Drop the sites that have gaps or ambiguous bases."
        )
    return array.astype(np.int8)
