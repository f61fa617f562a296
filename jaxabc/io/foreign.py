"""Reference tables that other tools wrote, as CSV or Parquet."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from jaxabc.core.status import warn
from jaxabc.core.storage import Shapes
from jaxabc.core.summaries import element_names
from jaxabc.core.table import Table, describe_source
from jaxabc.core.words import listing, printable
from jaxabc.io import parquet
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import sheet, text

_SMALL_BYTES = 2**22
_INDEX_NAMES = ("", "unnamed0", "indexlevel0")


def read_table(path: PathLike, params: Any, summaries: Any, prior: Any) -> Table:
    """See `Table.from_file`."""
    if Path(path).is_dir() or text.read_bytes(path, 4) == b"PAR1":
        return _read_parquet(Path(path).absolute(), params, summaries, prior)
    names, values = read_columns(path)
    first, second = _choose(names, list(values), params, summaries, path)
    for column in {*first, *second} - set(values):
        raise ValueError(f"The column {printable(names[column])} of {path} is not numbers.")
    return Table.from_arrays(
        {names[column]: values[column] for column in first},
        {names[column]: values[column] for column in second},
        prior=prior,
    )


def read_columns(path: PathLike) -> tuple[list[str], dict[int, np.ndarray]]:
    """The names of all columns of a text table, and those that are numbers, by position.

    A large file is laid out by its start, and must be regular from there on.
    """
    notes: list[str] = []
    start = text.read_bytes(path, _SMALL_BYTES + 1)
    if len(start) <= _SMALL_BYTES:
        table = sheet.read_sheet(path, notes)
        values = dict(zip(table.numeric, table.numbers(table.numeric).T, strict=True))
    else:
        head = text.decode(start[: 2**20], path, notes).rpartition("\n")[0]
        table = sheet.parse_sheet(head, path, notes)
        values = _read_large(table, text.wide_encoding(start) or "utf8")
    for note in notes:
        warn(note)
    return table.names, values


def _read_large(head: sheet.Sheet, encoding: str) -> dict[int, np.ndarray]:
    wanted = [f"f{column}" for column in head.numeric]
    with open(head.path, "rb") as file:
        codec = "gzip" if file.peek(2)[:2] == b"\x1f\x8b" else None
        try:
            found = pyarrow.csv.read_csv(
                pa.input_stream(file, compression=codec),
                pyarrow.csv.ReadOptions(
                    skip_rows=head.lines[0] - 1, autogenerate_column_names=True, encoding=encoding
                ),
                pyarrow.csv.ParseOptions(delimiter=head.separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.float64()),
                    decimal_point=head.decimal_mark(head.numeric),
                ),
            )
        except (pa.ArrowException, OSError) as error:
            raise ValueError(
                f"{head.path} cannot be read: {printable(error, 200)}. Past 4 MB, a table needs "
                "the same fields on every line, with one separator between them."
            ) from None
    return {column: found[f"f{column}"].to_numpy() for column in head.numeric}


def _choose(
    names: Sequence[str], numeric: Sequence[int], params: Any, summaries: Any, path: PathLike
) -> tuple[list[int], list[int]]:
    first = sheet.choose_columns(names, params, path)
    if summaries is None:
        second = [
            c for c in numeric if c not in first and sheet.plain(names[c]) not in _INDEX_NAMES
        ]
    else:
        second = sheet.choose_columns(names, summaries, path)
    chosen = [names[column] for column in (*first, *second)]
    if not second or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The parameters and summaries must be different columns, with different names; {path} "
            f"has: {listing(names, 30)}."
        )
    return first, second


def _read_parquet(path: Path, params: Any, summaries: Any, prior: Any) -> Table:
    parts, schema = _find_parts(path)
    shapes = _column_shapes(parts[0].path, schema)
    numeric = [column for column, name in enumerate(schema.names) if name in shapes]
    first, second = (
        [schema.names[column] for column in chosen]
        for chosen in _choose(schema.names, numeric, params, summaries, path)
    )
    for name in {*first, *second} - set(shapes):
        raise ValueError(f"The column {printable(name)} of {path} is not numbers.")
    names = [element for name in second for element in element_names(name, shapes[name][0])]
    dtype = np.result_type(np.float32, *{shapes[name][1] for name in second})
    source = parquet.ParquetSource(
        path,
        parts,
        {f"params/{name}": shapes[name] for name in first} | {"summaries": ((len(names),), dtype)},
        {f"params/{name}": [name] for name in first} | {"summaries": second},
    )
    return Table(source, describe_source(source, names, prior))


def _find_parts(path: Path) -> tuple[list[parquet.Part], pa.Schema]:
    files = sorted(path.rglob("*.parquet")) if path.is_dir() else [path]
    parts, schemas = [], []
    for name in files:
        if name != path and any(part[0] in "._" for part in name.relative_to(path).parts):
            continue
        with parquet.opened(name) as file:
            if file.metadata.num_rows:
                parts.append(parquet.Part(name, file.metadata.num_rows))
                schemas.append(file.schema_arrow)
        if schemas and not schemas[-1].equals(schemas[0]):
            raise ValueError(f"{name} does not have the columns of {parts[0].path}.")
    if not parts:
        raise ValueError(f"{path} has no rows in Parquet files.")
    return parts, schemas[0]


def _column_shapes(path: Path, schema: pa.Schema) -> Shapes:
    """The columns of numbers, or of lists of numbers, which are as long as the first."""
    shapes: Shapes = {}
    for field in schema:
        listed = pa.types.is_nested(field.type) and hasattr(field.type, "value_type")
        kind = field.type.value_type if listed else field.type
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()):
            continue
        shape: tuple[int, ...] = ()
        if listed:
            with parquet.opened(path) as file:
                shape = (len(next(file.iter_batches(1, columns=[field.name])).column(0).flatten()),)
        shapes[field.name] = (shape, np.dtype(kind.to_pandas_dtype()))
    return shapes
