"""A reference table: simulations that are made once and used for any number of observations."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxabc.core import upward
from jaxabc.core.arguments import check_choice, check_count, check_epsilon, check_levels, suggest
from jaxabc.core.data.labels import as_array, columns_of
from jaxabc.core.data.observations import follow_distance, keep_summaries, places_of, present
from jaxabc.core.data.vectors import element_names
from jaxabc.core.kernels import KERNELS
from jaxabc.core.model.model import Model
from jaxabc.core.priors.prior import as_prior
from jaxabc.core.priors.supports import Support
from jaxabc.core.pytrees import is_traced
from jaxabc.core.results.display import Report, Reported
from jaxabc.core.results.posterior import Info, Posterior
from jaxabc.core.rng.keys import check_key
from jaxabc.core.status import Status
from jaxabc.core.tables import selection, storage
from jaxabc.core.tables.quantiles import streaming_quantiles
from jaxabc.core.tables.storage import Columns, MemorySource, Source
from jaxabc.core.types import (
    ArrayLike,
    DataFrame,
    DistanceLike,
    Key,
    NamedArrays,
    Observed,
    PriorLike,
    PyTree,
    Scalar,
)
from jaxabc.core.words import listing
from jaxabc.distances import resolve_distance

_BLOCK_BYTES = 2**23


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table(Reported):
    """Simulations, a row each, in memory or on disk. The methods are the same for both.

    `simulate`, `sweep`, `load`, `Table.from_arrays` and `Table.from_file` make one. On disk the
    methods read a block at a time, while `params`, `records`, `summaries` and `data` read those
    columns whole into memory.

    Attributes:
        info: The names, and the parameters' supports.
        model, key: What made the rows, where that is known.
        independent: Whether the rows are known to be independent draws, in no order.
        status: Whether Ctrl-C or the clock ended the run that made it.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> mu = rng.normal(size=5000)
        >>> table = jaxabc.Table.from_arrays({"mu": mu}, {"x": rng.normal(mu, 1)})
        >>> len(table), table.parameter_names, table.summary_names
        (5000, ('mu',), ('x',))
        >>> round(float(table.reject({"x": 2.0}, num_samples=200).mean("mu")))
        1
    """

    source: Source
    info: Info
    model: Model | None = None
    key: Key | None = None
    independent: bool = False
    status: Status = Status.SUCCESS

    @classmethod
    def from_arrays(
        cls,
        params: NamedArrays,
        summaries: ArrayLike | NamedArrays,
        *,
        records: NamedArrays | None = None,
        summary_names: Sequence[str] | None = None,
        prior: PriorLike | None = None,
    ) -> "Table":
        """A table of simulations made elsewhere.

        Args:
            params, records: Arrays by name, or data frames, with a row a simulation.
            summaries: An array of shape (simulations, summaries), arrays by name, or a data frame.
            summary_names: Names for the columns of an array of summaries.
            prior: A dict of NumPyro distributions, for some or all parameters. Their supports keep
                adjusted and smoothed draws in bounds.

        Returns:
            The table, in memory.
        """
        if _is_named(summaries):
            parts = _named_arrays("summaries", summaries)
            named = [e for name, x in parts.items() for e in element_names(name, x.shape[1:])]
            _check_lengths(parts)
            summaries = np.column_stack([x.reshape(len(x), -1) for x in parts.values()])
            summary_names = named if summary_names is None else summary_names
        summaries = _numbers("summaries", summaries)
        found = {f"params/{name}": x for name, x in _named_arrays("params", params).items()}
        if records is not None:
            found |= {f"records/{name}": x for name, x in _named_arrays("records", records).items()}
        _check_lengths(found | {"summaries": summaries})
        dtype = np.result_type(summaries.dtype, np.float32)
        found["summaries"] = summaries.reshape(len(summaries), -1).astype(dtype, copy=False)
        source = MemorySource(found)
        return cls(source, describe_source(source, summary_names, prior))

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        params: str | Sequence[str | int],
        summaries: str | Sequence[str | int] | None = None,
        prior: PriorLike | None = None,
        sheet: str | int | None = None,
        scenario: str | int | None = None,
    ) -> "Table":
        """A table that another tool wrote, such as ABCtoolbox, DIYABC or R.

        A warning says what each column was taken to be.

        Args:
            path: A text table of any length, a workbook, an `.rds` or `.RData` file, or a Parquet
                file or folder of them. Parquet stays on disk.
            params: The parameters' columns, by name, position from 1 or range `first:last`.
            summaries: The summaries' columns. By default they are all other columns of numbers,
                but for those that number the rows or the scenarios, and DIYABC's parameters.
            prior: As for `from_arrays`.
            sheet: A workbook's sheet, by name or position from 1.
            scenario: Keep the rows that have this in the column `scenario` or `model`.

        Returns:
            The table, with a column of scenario numbers as a record.

        Examples:
            >>> with open("sims.txt", "w") as file:
            ...     _ = file.write("theta pi\\n0.5 1.25\\n0.7 2.5\\n")
            >>> jaxabc.Table.from_file("sims.txt", params="theta").summary_names
            ('pi',)
        """
        return upward.read_table(path, params, summaries, prior, sheet, scenario)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self.info.parameter_names

    @property
    def summary_names(self) -> tuple[str, ...]:
        return self.info.summary_names

    @functools.cached_property
    def params(self) -> Columns:
        """The parameters by name, rows first."""
        return self._group("params")

    @functools.cached_property
    def records(self) -> Columns:
        """The records by name, rows first."""
        return self._group("records")

    @functools.cached_property
    def summaries(self) -> np.ndarray:
        """The summary vectors, of shape (rows, summaries)."""
        return self.source.whole("summaries")

    @functools.cached_property
    def data(self) -> PyTree:
        """With `keep_data`, the simulator's array, or its arrays by name; otherwise None."""
        leaves = self._group("data")
        return leaves.get("", leaves or None)

    def _group(self, prefix: str) -> Columns:
        keys = [key for key in self.source.shapes if key.startswith(f"{prefix}/")]
        return storage.group({key: self.source.whole(key) for key in keys}, prefix)

    def take(self, rows: ArrayLike) -> "Table":
        """Some of the rows; `table[rows]` does the same, and also takes a slice.

        Args:
            rows: Positions, in the order wanted; or a mask as long as the table.

        Returns:
            A table in memory.
        """
        rows = np.atleast_1d(rows)
        if rows.dtype == bool and rows.shape == (len(self),):
            rows = np.flatnonzero(rows)
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise TypeError("rows must be a list of integers, or a mask as long as the table.")
        rows = rows.astype(np.int64)
        if ((rows < -len(self)) | (rows >= len(self))).any():
            raise IndexError(f"The table has only {len(self):,} rows.")
        unique, inverse = np.unique(rows % max(len(self), 1), return_inverse=True)
        found = storage.pick(self.source.take(unique, list(self.source.shapes)), inverse)
        return Table(MemorySource(found), self.info, self.model)

    def __getitem__(self, rows: ArrayLike | slice) -> "Table":
        return self.take(np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows)

    def blocks(self, size: int | None = None) -> Iterator["Table"]:
        """Go through all rows in order, a block at a time.

        Args:
            size: The rows in each block but the last; by default those that fill 8 MB.

        Yields:
            Tables in memory.
        """
        keys = list(self.source.shapes)
        size = self._block_rows(keys) if size is None else check_count("size", size)
        for block in storage.rechunk(self.source.blocks(keys), size):
            yield Table(MemorySource(block), self.info, self.model, None, self.independent)

    def _block_rows(self, keys: Sequence[str]) -> int:
        return _BLOCK_BYTES // storage.row_bytes({k: self.source.shapes[k] for k in keys}) + 1

    def reject(
        self,
        observed: Observed,
        *,
        num_samples: int | None = None,
        epsilon: Scalar | None = None,
        distance: DistanceLike = None,
        kernel: str = "uniform",
        missing: str = "error",
        key: Key | None = None,
    ) -> Posterior:
        """Keep the rows that come near `observed`, nearest first, in one pass over the table.

        Args:
            observed: A summary vector; or a matrix or data frame with a row for each observation,
                which gives one posterior with a leading axis, as `jax.vmap` would.
            num_samples: The number of draws. By default all rows within `epsilon`, or else 1,000.
            epsilon, distance, kernel, missing: As for `rejection`.
            key: For a kernel other than "uniform". By default, the key that made the table.

        Returns:
            The accepted rows as a posterior, whose evidence is the share of rows accepted.

        Raises:
            SamplingError: If no row was accepted.
        """
        names, matrix, batched = check_observations(observed, self.summary_names, missing)
        distance = follow_distance(distance, self.summary_names, names)
        table = with_summaries(self, names)
        if num_samples is not None:
            num_samples = check_count("num_samples", num_samples)
        elif epsilon is None:
            num_samples = 1000
        epsilon = None if epsilon is None else float(check_epsilon(epsilon))
        key = self.kernel_key(key, kernel)
        # Of all the observations, only one that has a zero can fail the distance's check.
        example = matrix[np.argmin(matrix.all(axis=1))]
        distance = resolve_distance(distance, example, names, has_epsilon=epsilon is not None)
        if distance.learns:
            pilot = selection.pilot(table, num_samples)
            distance = selection.fit(distance, pilot, matrix[0])
        options: dict[str, Any] = {
            "num_samples": num_samples,
            "epsilon": epsilon,
            "kernel": kernel,
            "key": key,
        }
        found = selection.select(table, matrix, distance=distance, **options)
        return selection.deliver(*found, len(self), batched=batched)

    def kernel_key(self, key: Key | None, kernel: str) -> Key | None:
        """The key from which rows are accepted or not; also checks that there are rows.

        Args:
            key, kernel: As for `reject`.

        Returns:
            `key` or the table's own; None for the uniform kernel, which needs none.
        """
        if not len(self):
            raise ValueError("The table has no rows.")
        if check_choice("kernel", kernel, KERNELS) == "uniform":
            return None
        if key is None and self.key is None:
            raise ValueError(f"The {kernel} kernel accepts at random: pass key=jax.random.key(0).")
        return check_key(self.key if key is None else key)

    def quantile(self, name: str, q: ArrayLike) -> np.ndarray:
        """Exact quantiles of a parameter, record or summary over all rows, NaN left out.

        Args:
            name: The parameter, record or summary.
            q: A level from 0 to 1, or an array of them.

        Returns:
            The quantiles; q's axes come first.
        """
        for key in (f"params/{name}", f"records/{name}"):
            if key in self.source.shapes:
                return self._quantiles(key, q)
        if name not in self.summary_names:
            known = (*self.parameter_names, *self.info.record_names, *self.summary_names)
            raise KeyError(f"No parameter, record or summary {name!r}. {suggest(name, known)}")
        return self._quantiles("summaries", q, self.summary_names.index(name))

    def predictive_quantiles(self, q: ArrayLike) -> np.ndarray:
        """Exact quantiles of every summary over all rows, NaN left out.

        Args:
            q: A level from 0 to 1, or an array of them.

        Returns:
            The quantiles, with q's axes first and the summaries last.
        """
        return self._quantiles("summaries", q)

    def _quantiles(self, key: str, q: ArrayLike, column: int | None = None) -> np.ndarray:
        levels = check_levels(q)
        shape, dtype = self.source.shapes[key]
        shape = shape if column is None else ()

        def blocks() -> Iterator[np.ndarray]:
            for block in storage.rechunk(self.source.blocks([key]), self._block_rows([key])):
                values = block[key] if column is None else block[key][:, column]
                yield values.reshape(len(values), -1)

        found = streaming_quantiles(blocks, levels.ravel(), math.prod(shape), dtype)
        return found.reshape(levels.shape + shape)[()]

    def to_pandas(self) -> DataFrame:
        """The whole table in memory, for pandas.

        Returns:
            A data frame with the columns that a sweep's files have.
        """
        return upward.table_to_pandas(self)

    def _report(self) -> Report:
        place = getattr(self.source, "path", None)
        title = f"Table of {len(self):,} simulations, " + (f"in {place}" if place else "in memory")
        data = [key[5:] or "data" for key in self.source.shapes if key.startswith("data/")]
        kinds = {
            "parameters": self.parameter_names,
            "records": self.info.record_names,
            "summaries": self.summary_names,
            "raw data": data,
        }
        notes = [f"{kind}: {listing(names)}" for kind, names in kinds.items() if names]
        return Report(title, notes=notes)

    def tree_flatten(self) -> tuple[Any, Any]:
        if not isinstance(self.source, MemorySource):  # JAX must not read a whole sweep.
            return (), self
        keys = tuple(self.source.columns)
        arrays = [self.source.whole(key) for key in keys]
        return (*arrays, self.model), (keys, self.info, self.independent, self.status)

    @classmethod
    def tree_unflatten(cls, fixed: Any, arrays: Any) -> "Table":
        if isinstance(fixed, Table):
            return fixed
        (keys, info, *rest), (*arrays, model) = fixed, arrays
        return cls(MemorySource(dict(zip(keys, arrays, strict=True))), info, model, None, *rest)


def check_observations(
    observed: Observed, names: Sequence[str], missing: str
) -> tuple[tuple[str, ...], np.ndarray, bool]:
    """The summaries to use, their observations as a matrix, and whether there were several."""
    if is_traced(observed):
        raise TypeError(
            "A table is read outside jax.jit and jax.vmap. For many observations, pass a matrix "
            "with a row for each."
        )
    rows = _rows(observed, names)
    found = [present(row, names, missing) for row in rows or [observed]]
    if len({kept for kept, _ in found}) > 1:
        raise ValueError(
            "The observations lack different summaries. Pass those with the same gaps together."
        )
    return found[0][0], np.stack([vector for _, vector in found]), bool(rows)


def _rows(observed: Observed, names: Sequence[str]) -> list[Any]:
    """The rows of a matrix or data frame, with their labels; none for one observation."""
    columns = None if hasattr(observed, "_fields") else columns_of(observed)
    if columns is None:
        is_matrix = not isinstance(observed, Mapping) and np.ndim(as_array(observed)) == 2
        return list(as_array(observed)) if is_matrix else []
    if len(columns) == 1 < len(names) or not np.ndim(next(iter(columns.values()))):
        return []
    rows = np.column_stack([as_array(column) for column in columns.values()]).astype(float)
    return list(rows.copy("C").view([(name, float) for name in columns])[:, 0])


def with_summaries(table: Table, names: tuple[str, ...]) -> Table:
    """The table with only these of its summaries."""
    if names == table.summary_names:
        return table
    return dataclasses.replace(
        table,
        source=storage.SomeSummaries(table.source, places_of(names, table.summary_names)),
        info=table.info.replace(summary_names=names),
        model=table.model and keep_summaries(table.model, names),
    )


def describe_source(
    source: Source, summary_names: Sequence[str] | None, prior: PriorLike | None
) -> Info:
    """The names and supports of rows that were made elsewhere."""
    params, records = (storage.group(source.shapes, kind) for kind in ("params", "records"))
    shape = source.shapes["summaries"][0]
    names = tuple(element_names("s", shape) if summary_names is None else map(str, summary_names))
    if len(set(names)) != len(names) or len(names) != shape[0] or not names:
        raise ValueError(f"The {shape[0]} summaries need as many different names; got {names}.")
    for name in params.keys() & records.keys():
        raise ValueError(f"The record {name!r} has the name of a parameter; rename it.")
    declared = {} if prior is None else getattr(as_prior(prior), "support", {})
    for name in declared.keys() - params.keys():
        raise ValueError(f"The table has no parameter {name!r}. {suggest(name, params)}")
    supports = tuple(Support.among(declared, name, dtype) for name, (_, dtype) in params.items())
    return Info("table", tuple(params), names, supports, tuple(records))


def _is_named(value: object) -> bool:
    return isinstance(value, Mapping) or columns_of(value) is not None


def _named_arrays(what: str, value: NamedArrays) -> Columns:
    columns = value if isinstance(value, Mapping) else columns_of(value)
    if not columns:
        raise TypeError(
            f"{what} must be a dict of arrays, such as {{'mu': draws}}, or a data frame."
        )
    return {str(name): _numbers(f"{what}[{name!r}]", x) for name, x in columns.items()}


def _numbers(what: str, value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype.kind not in "biuf" or not array.ndim or not array.size:
        raise ValueError(f"{what} must be an array of numbers, with a row for each simulation.")
    return array


def _check_lengths(arrays: Columns) -> None:
    lengths = {key.rpartition("/")[2]: len(array) for key, array in arrays.items()}
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError(f"The arrays must have the same number of rows; they have {lengths}.")
