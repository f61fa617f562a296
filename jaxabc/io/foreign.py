"""Reference tables that other tools wrote: as text, a workbook, R's own file or Parquet."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxabc.core.data.vectors import element_names
from jaxabc.core.status import warn
from jaxabc.core.tables.storage import Shapes
from jaxabc.core.tables.table import Table, describe_source
from jaxabc.core.types import PriorLike
from jaxabc.core.words import listing, printable
from jaxabc.io import parquet
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import text, workbook
from jaxabc.io.readers.cells import Columns, choose_columns, plain
from jaxabc.io.readers.dataset import ambiguous
from jaxabc.io.readers.sheet import describe_reading, read_sheet
from jaxabc.io.readers.simulations import delimited, diyabc, r

_SMALL_BYTES = 2**20
_INDEX_NAMES = ("", "unnamed0", "indexlevel0")
_COUNTER = re.compile(
    r"(sim|simulation|rep|replicate|iter|iteration|run|row|draw)?(id|no|nr|num|number|index)?|seed"
)
_Wanted = str | Sequence[str | int]


def read_table(
    path: PathLike,
    params: _Wanted,
    summaries: Columns,
    prior: PriorLike | None,
    sheet: str | int | None = None,
    scenario: str | int | None = None,
) -> Table:
    """See `Table.from_file`."""
    if Path(path).is_dir() or text.read_bytes(path, 4) == b"PAR1":
        if sheet is not None or scenario is not None:
            raise ValueError(f"{path} is Parquet, so neither a sheet nor a scenario can be chosen.")
        return _read_parquet(Path(path).absolute(), params, summaries, prior)
    notes: list[str] = []
    names, found = _read(path, notes, sheet)
    values = {column: array for column, array in found.items() if array.dtype.kind == "f"}
    models = [
        c for c in found if delimited.MODEL.fullmatch(plain(names[c])) and _is_whole(found[c])
    ]
    first, second = _choose(names, values, params, summaries, path, models)
    for column in {*first, *second} - set(values):
        raise ValueError(f"The column {printable(names[column])} of {path} is not numbers.")
    models = [column for column in models[:1] if column not in second]
    roles = {"parameters": first, "summaries": second, "the scenario": models}
    filled = [column for column, name in enumerate(names) if name or column in found]
    notes.append(describe_reading(names, roles, filled, "summaries"))
    rows: slice | np.ndarray = slice(None)
    if models:
        wanted = {names[column]: values[column] for column in first}
        rows = _choose_scenario(found[models[0]], scenario, wanted, path, notes)
    elif scenario is not None:
        raise ValueError(f"{path} has no column named scenario or model.")
    for note in notes:
        warn(note)
    records = {names[c]: values[c][rows] for c in models if c in values and c not in first}
    return Table.from_arrays(
        {names[column]: values[column][rows] for column in first},
        {names[column]: values[column][rows] for column in second},
        records=records or None,
        prior=prior,
    )


def read_columns(path: PathLike, sheet: str | int | None = None) -> delimited.Found:
    """The names of all columns of a table, and those that are numbers, by position."""
    notes: list[str] = []
    names, found = _read(path, notes, sheet)
    for note in notes:
        warn(note)
    return names, {column: array for column, array in found.items() if array.dtype.kind == "f"}


def _read(path: PathLike, notes: list[str], sheet: str | int | None) -> delimited.Found:
    if sheet is not None or workbook.is_workbook(path):
        table = read_sheet(path, notes, sheet)
        return table.names, delimited.from_sheet(table, delimited.model_columns(table))
    if r.is_r_file(path):
        return r.read_r(path, notes)
    blocks = diyabc.regular(text.read_blocks(path, notes, _SMALL_BYTES), path, notes)
    return delimited.read_blocks(blocks, path, notes)


def _is_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == values.round()).all())


def _choose(
    names: Sequence[str],
    numeric: Mapping[int, np.ndarray],
    params: _Wanted,
    summaries: Columns,
    path: PathLike,
    models: Sequence[int] = (),
) -> tuple[list[int], list[int]]:
    first = choose_columns(names, params, path)
    if summaries is None:
        start = diyabc.first_summary(names)
        second = [
            column
            for column, values in numeric.items()
            if column >= start
            and column not in (*first, *models)
            and not _counts_rows(names[column], values, column < min(first), path)
        ]
    else:
        second = choose_columns(names, summaries, path)
    chosen = [names[column] for column in (*first, *second)]
    if not second or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"The parameters and summaries must be different columns, with different names; {path} "
            f"has: {listing(names, 30)}."
        )
    return first, second


def _counts_rows(name: str, values: np.ndarray, leading: bool, path: PathLike) -> bool:
    """Whether a column numbers the simulations. In files that were joined it may start again."""
    if plain(name) in _INDEX_NAMES:
        return True
    if values.size < 2 or not _is_whole(values) or np.isinf(values).any():
        return False
    steps = np.diff(values)
    if _COUNTER.fullmatch(plain(name)) and steps.any():
        return True
    if np.mean(steps == 1) >= 0.8 and (leading or values.size >= 10):
        return True
    if leading and values.size >= 10 and (steps > 0).all():
        raise ambiguous(path, printable(name), "a row's number", "a summary", "summaries")
    return False


def _choose_scenario(
    models: np.ndarray,
    wanted: str | int | None,
    params: Mapping[str, np.ndarray],
    path: PathLike,
    notes: list[str],
) -> slice | np.ndarray:
    """The rows to keep."""
    kinds = {
        f"{kind:g}" if models.dtype.kind == "f" else str(kind): kind for kind in np.unique(models)
    }
    rows: slice | np.ndarray = slice(None)
    if wanted is not None:
        if str(wanted) not in kinds:
            raise ValueError(f"{path} has no scenario {wanted!r}. It has: {listing(kinds)}.")
        rows = models == kinds[str(wanted)]
    elif len(kinds) > 1:
        notes.append(f"Pooled the scenarios {listing(kinds)}. Choose one with the scenario option.")
    for name, values in params.items():
        having = np.unique(models[~np.isnan(values)])
        if not np.isin(models[rows], having).all():
            some = listing(label for label, kind in kinds.items() if kind in having)
            raise ValueError(
                f"{path}: {printable(name)} is a parameter of these scenarios alone: {some}. "
                "Choose one with the scenario option."
            )
    return rows


def _read_parquet(
    path: Path, params: _Wanted, summaries: Columns, prior: PriorLike | None
) -> Table:
    parts, schema = _find_parts(path)
    shapes = _column_shapes(parts[0].path, schema)
    with parquet.opened(parts[0].path) as file:
        scalars = [name for name, (shape, _) in shapes.items() if not shape]
        top = next(file.iter_batches(1000, columns=scalars))
    numeric = {
        column: np.array(top[name].to_pylist() if name in scalars else [], float)
        for column, name in enumerate(schema.names)
        if name in shapes
    }
    chosen = _choose(schema.names, numeric, params, summaries, path)
    first, second = ([schema.names[column] for column in columns] for columns in chosen)
    roles = {"parameters": chosen[0], "summaries": chosen[1]}
    warn(describe_reading(schema.names, roles, range(len(schema.names)), "summaries"))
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
