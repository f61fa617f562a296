"""JAX's primitives as NumPy functions, with XLA's meaning at the edges, for `interpreter`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from scipy import special

from jaxabc.core.rng.keys import is_typed

Operation = Callable[..., Any]

# On single numbers Python's operators are ten times quicker than NumPy's functions.
_PLAIN: dict[str, Operation] = {
    "abs": abs, "add": operator.add, "add_any": operator.add, "and": operator.and_,
    "eq": operator.eq, "ge": operator.ge, "gt": operator.gt, "le": operator.le, "lt": operator.lt,
    "mul": operator.mul, "ne": operator.ne, "neg": operator.neg, "not": operator.invert,
    "or": operator.or_, "shift_left": operator.lshift, "sub": operator.sub, "xor": operator.xor,
    "asinh": np.arcsinh, "atan": np.arctan, "atan2": np.arctan2, "atanh": np.arctanh,
    "ceil": np.ceil, "conj": np.conj, "cos": np.cos, "exp": np.exp, "exp2": np.exp2,
    "expm1": np.expm1, "floor": np.floor, "imag": np.imag, "is_finite": np.isfinite, "log": np.log,
    "log1p": np.log1p, "max": np.maximum, "min": np.minimum, "nextafter": np.nextafter,
    "real": np.real, "sign": np.sign, "sin": np.sin, "sqrt": np.sqrt, "square": np.square,
    "tan": np.tan, "tanh": np.tanh, "erf": special.erf,
    "erf_inv": special.erfinv, "erfc": special.erfc,
    "lgamma": lambda x: special.gammaln(np.where(x == -np.inf, np.inf, x).astype(x.dtype)),
    "logistic": special.expit,
    "digamma": lambda x: np.where(x == 0, np.nan, special.digamma(x)).astype(x.dtype),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "complex": lambda real, imaginary: real + 1j * imaginary,
    "population_count": lambda x: np.bitwise_count(_unsigned(x)).astype(x.dtype),
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "random_unwrap": lambda keys: keys["words"],
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_right_arithmetic": lambda x, n: (_signed(x) >> _signed(n)).view(x.dtype),
    "shift_right_logical": lambda x, n: (_unsigned(x) >> _unsigned(n)).view(x.dtype),
}  # fmt: skip
_COMBINING: dict[str, np.ufunc] = {
    "add": np.add, "sum": np.add, "mul": np.multiply, "prod": np.multiply, "max": np.maximum,
    "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
}  # fmt: skip
_LONGEST_SUM = 2048  # Except along memory, NumPy adds one term at a time, and the errors pile up.
_MAKERS: dict[str, Callable[..., Operation]] = {}


def rule(equation: Any) -> Operation:
    """The NumPy function for an equation. KeyError or NotImplementedError if there is none."""
    name, inputs = equation.primitive.name, [v.aval for v in equation.invars]
    for v in equation.outvars:
        dtype_of(v.aval)
    if name in _PLAIN and equation.params.get("out_dtype") is None:
        return _PLAIN[name]
    return _MAKERS[name](name, inputs, equation.outvars[0].aval, equation.params)


def changes_nothing(equation: Any) -> bool:
    """Whether an equation's results are its arguments."""
    name, before, after = equation.primitive.name, equation.invars, equation.outvars
    if name in ("convert_element_type", "broadcast_in_dim"):
        old, new = before[0].aval, after[0].aval
        return bool(
            old.shape == new.shape and old.dtype == new.dtype and not _reorders(equation.params)
        )
    return name in ("copy", "optimization_barrier", "stop_gradient")


def _reorders(params: Any) -> bool:
    axes = list(params.get("broadcast_dimensions", ()))
    return axes != sorted(axes)


def dtype_of(aval: Any) -> np.dtype:
    """The NumPy type that holds a value. A key is a record of its words."""
    if is_typed(aval):
        (count,) = jax.eval_shape(jax.random.key_data, jax.ShapeDtypeStruct((), aval.dtype)).shape
        return _key_type(count)
    if aval.dtype.kind not in "biuc" and aval.dtype not in (np.float32, np.float64):
        raise NotImplementedError(aval.dtype)
    return aval.dtype


def _key_type(count: int) -> np.dtype:
    return np.dtype([("words", np.uint32, (count,))])


def wrap_key(words: np.ndarray) -> np.ndarray:
    """Keys, from their words on the last axis."""
    return np.ascontiguousarray(words).view(_key_type(words.shape[-1]))[..., 0]


def _unsigned(x: Any) -> Any:
    return x if x.dtype.kind == "u" else x.view(f"u{x.itemsize}")


def _signed(x: Any) -> Any:
    return x.view(f"i{x.itemsize}")


def _makes(*names: str) -> Callable[[Any], Any]:
    def register(maker: Any) -> Any:
        _MAKERS.update(dict.fromkeys(names, maker))
        return maker

    return register


@_makes("reshape", "squeeze", "expand_dims", "broadcast_in_dim")
def _reshape(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    if name == "reshape" and params["dimensions"] is not None:
        raise NotImplementedError(name)
    if _reorders(params):
        order, axes = np.argsort(params["broadcast_dimensions"]), params["broadcast_dimensions"]
        turned = inputs[0].update(shape=tuple(inputs[0].shape[i] for i in order))
        spread = _reshape(name, [turned], out, {"broadcast_dimensions": sorted(axes)})
        return lambda x: spread(x.transpose(order))
    if not out.shape and not is_typed(out):
        return operator.itemgetter((0,) * inputs[0].ndim)
    if not inputs[0].shape and out.size == 1 and not is_typed(out):
        return operator.itemgetter((None,) * out.ndim)
    if inputs[0].size == out.size:
        return lambda x: x.reshape(out.shape)
    sizes = dict(zip(params["broadcast_dimensions"], inputs[0].shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(out.ndim)]
    dtype = dtype_of(out)

    def fill(x: Any) -> Any:
        result = np.empty(out.shape, dtype)
        result[...] = x.reshape(shape)
        return result

    return fill if out.size <= 4096 else lambda x: np.broadcast_to(x.reshape(shape), out.shape)


@_makes("slice")
def _slice(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    strides = params["strides"] or [1] * out.ndim
    index = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return operator.itemgetter(index)


@_makes("concatenate", "random_wrap", "rev", "split", "stack", "tile", "transpose", "unstack")
def _arrange(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    makers: dict[str, Callable[[], Operation]] = {
        "concatenate": lambda: _joining(np.concatenate, params["dimension"]),
        "random_wrap": lambda: wrap_key,
        "rev": lambda: functools.partial(np.flip, axis=tuple(params["dimensions"])),
        "split": lambda: functools.partial(
            np.split, indices_or_sections=np.cumsum(params["sizes"])[:-1], axis=params["axis"]
        ),
        "stack": lambda: _joining(np.stack if out.ndim > 1 else _vector, params["axis"]),
        "tile": lambda: functools.partial(np.tile, reps=params["reps"]),
        "transpose": lambda: _transposing(params["permutation"]),
        "unstack": lambda: functools.partial(np.moveaxis, source=params["axis"], destination=0),
    }
    return makers[name]()


def _vector(numbers: Any, axis: int) -> np.ndarray:
    return np.array(numbers)


def _transposing(axes: Any) -> Operation:
    return lambda x: x.transpose(axes).copy()  # Later loops run along the axis last in memory.


def _joining(join: Any, axis: int) -> Operation:
    return lambda *arrays: join(arrays, axis)


@_makes("platform_index")
def _platform(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    index = next(i for i, names in enumerate(params["platforms"]) if not names or "cpu" in names)
    return lambda: np.int32(index)


@_makes("pad")
def _pad(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    config = params["padding_config"]
    if np.min(config, initial=0) < 0:
        raise NotImplementedError("negative padding")
    sides = zip(config, out.shape, strict=True)
    index = tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in sides)

    def pad(x: Any, value: Any) -> Any:
        result = np.full(out.shape, value)
        result[index] = x
        return result

    return pad


@_makes("iota")
def _iota(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    axis = params["dimension"]
    return lambda: np.broadcast_to(_along(axis, out.shape).astype(out.dtype), out.shape)


def _along(axis: int, shape: Any) -> np.ndarray:
    return np.arange(shape[axis]).reshape([-1 if i == axis else 1 for i in range(len(shape))])


@_makes("select_n")
def _select(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    if not inputs[0].shape:
        return lambda which, *cases: cases[int(which)]
    if len(inputs) == 3:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


@_makes("convert_element_type")
def _convert(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    if inputs[0].dtype.kind != "f" or out.dtype.kind not in "iu":
        return operator.methodcaller("astype", out.dtype) if out.shape else out.dtype.type
    info = np.iinfo(out.dtype)

    def saturate(x: Any) -> Any:
        whole = np.where(np.isnan(x), 0, np.maximum(x, info.min)).astype(out.dtype)
        return np.where(x >= info.max, out.dtype.type(info.max), whole)

    return saturate


@_makes("bitcast_convert_type")
def _bitcast(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    return lambda x: np.ravel(x).view(out.dtype).reshape(out.shape)


@_makes("div", "rem")
def _divide(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    if out.dtype.kind == "f":
        return operator.truediv if name == "div" else np.fmod
    if name == "rem":
        return lambda x, y: np.where(y == 0, x, np.fmod(x, y))
    all_ones = ~np.zeros((), out.dtype)
    return lambda x, y: np.where(y == 0, all_ones, np.subtract(x, np.fmod(x, y)) // y)


@_makes("integer_pow")
def _integer_power(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    power = params["y"]
    return np.square if power == 2 else lambda x: np.power(x, power)


@_makes("round")
def _round(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    if params["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise NotImplementedError(name)
    return np.rint


@_makes("lt_to", "le_to")
def _total_order(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    compare = np.less if name == "lt_to" else np.less_equal
    if inputs[0].dtype.kind != "f":
        return compare

    def rank(x: Any) -> Any:
        words = _signed(x)
        return np.where(words < 0, words ^ np.iinfo(words.dtype).max, words)

    return lambda x, y: compare(rank(x), rank(y))


@_makes(*(f"reduce_{kind}" for kind in _COMBINING))
def _reduce(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    combine, axes = _COMBINING[name.removeprefix("reduce_")], tuple(params["axes"])
    if not inputs[0].size and combine.identity is None:
        raise NotImplementedError("an empty extreme")
    if combine is np.add and out.dtype.kind in "fc" and inputs[0].size > _LONGEST_SUM * out.size:
        wide = np.result_type(out.dtype, np.float64)
        return lambda x: combine.reduce(x, axes, wide).astype(out.dtype)
    return lambda x: combine.reduce(x, axes, out.dtype)


@_makes("cumsum", "cumprod", "cummax", "cummin")
def _accumulate(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    combine, axis = _COMBINING[name.removeprefix("cum")], params["axis"]
    order = (slice(None),) * axis + (slice(None, None, -1 if params["reverse"] else 1),)
    wide = np.float64 if out.dtype.kind == "f" else out.dtype
    return lambda x: combine.accumulate(x[order], axis, wide)[order].astype(out.dtype, copy=False)


@_makes("argmax", "argmin")
def _extreme(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    (axis,), find = params["axes"], getattr(np, name)
    return lambda x: find(x, axis).astype(out.dtype)


@_makes("sort")
def _sort(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    axis, count = params["dimension"], params["num_keys"]
    if len(inputs) == 1:
        return lambda x: [np.sort(x, axis)]

    def sort(*arrays: Any) -> list[Any]:
        if count == 1 and out.ndim == 1 and out.dtype == np.int32:
            order = stable_order(arrays[0])
        else:
            order = np.lexsort(arrays[:count][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in arrays]

    return sort


def stable_order(words: np.ndarray) -> np.ndarray:
    """The stable argsort of a vector of integers; for int32, by NumPy's vectorised plain sort."""
    if words.dtype != np.int32:
        return np.argsort(words, kind="stable")
    return np.sort(words.astype(np.int64) << 32 | np.arange(len(words))) & 0xFFFFFFFF


@_makes("dot_general")
def _dot(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    summed, batch = params["dimension_numbers"]

    def as_matrices(side: int) -> Operation:
        aval = inputs[side]
        free = [i for i in range(aval.ndim) if i not in (*batch[side], *summed[side])]
        groups = (batch[side], summed[side], free) if side else (batch[side], free, summed[side])
        shape = [math.prod(aval.shape[i] for i in group) for group in groups]
        order = [i for group in groups for i in group]
        return lambda x: np.asarray(x, out.dtype).transpose(order).reshape(shape)

    left, right = as_matrices(0), as_matrices(1)
    return lambda x, y: np.matmul(left(x), right(y)).reshape(out.shape)


@_makes("fft")
def _fourier(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    transform: Any = {"RFFT": np.fft.rfft, "IRFFT": np.fft.irfft}[params["fft_type"].name]
    (length,) = params["fft_lengths"]
    return lambda x: transform(x, length).astype(out.dtype)


def _window(starts: Any, sizes: Any, shape: Any) -> tuple[Any, ...]:
    firsts = [min(max(int(i), 0), n - k) for i, k, n in zip(starts, sizes, shape, strict=True)]
    return (*(slice(i, i + k) for i, k in zip(firsts, sizes, strict=True)), ...)


@_makes("dynamic_slice")
def _dynamic_slice(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    return lambda x, *starts: x[_window(starts, out.shape, x.shape)]


@_makes("dynamic_update_slice")
def _dynamic_update(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    def update(x: Any, part: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(starts, part.shape, x.shape)] = part
        return result

    return update


def _locator(shape: Any, windows: Any, numbers: Any) -> Operation:
    """For a gather or scatter: a function from its start indices to an index array for each axis
    of the operand, clipped, and whether each window lay inside. `windows` is the shape of what is
    read or written, and the arrays broadcast to it."""
    window_axes, squeezed, indexed, batched, index_batched = numbers
    batch_axes = [axis for axis in range(len(windows)) if axis not in window_axes]
    layout = [n if axis in batch_axes else 1 for axis, n in enumerate(windows)]
    spanned = [axis for axis in range(len(shape)) if axis not in (*squeezed, *batched)]
    sources = dict(zip(spanned, window_axes, strict=True))
    sizes = [windows[sources[axis]] if axis in sources else 1 for axis in range(len(shape))]
    sources |= {axis: batch_axes[i] for axis, i in zip(batched, index_batched, strict=True)}
    offsets = [_along(sources[a], windows) if a in sources else 0 for a in range(len(shape))]

    def locate(starts: Any) -> tuple[Any, Any]:
        index, inside = list(offsets), np.True_
        for column, axis in enumerate(indexed):
            start = starts[..., column].reshape(layout).astype(np.intp)
            clipped = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            index[axis], inside = index[axis] + clipped, inside & (clipped == start)
        return tuple(index), inside

    return locate


@_makes("gather")
def _gather(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    numbers, shape = tuple(map(tuple, params["dimension_numbers"])), inputs[0].shape
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    rows = (tuple(range(inputs[1].ndim - 1, out.ndim)), (0,), (0,), (), ())
    if not fills and numbers == rows and tuple(params["slice_sizes"][1:]) == shape[1:]:
        return lambda x, starts: x.take(starts[..., 0], axis=0, mode="clip")
    locate = _locator(shape, out.shape, numbers)
    fill = np.asarray(params["fill_value"], out.dtype) if fills else None

    def gather(x: Any, starts: Any) -> Any:
        index, inside = locate(starts)
        return np.broadcast_to(np.where(inside, x[index], fill) if fills else x[index], out.shape)

    return gather


@_makes("scatter", *(f"scatter{dash}{kind}" for dash in "-_" for kind in _COMBINING))
def _scatter(name: str, inputs: Any, out: Any, params: Any) -> Operation:
    combine = _COMBINING.get(name[len("scatter-") :])
    if combine is None and params["update_jaxpr"] is not None:
        raise NotImplementedError("a scatter of any function")
    if not out.shape:
        merge = combine or (lambda old, new: new)
        return lambda x, starts, updates: functools.reduce(merge, np.ravel(updates), x)
    locate = _locator(out.shape, inputs[2].shape, params["dimension_numbers"])
    clips = params["mode"] == lax.GatherScatterMode.CLIP

    def scatter(x: Any, starts: Any, updates: Any) -> Any:
        index, inside = locate(starts)
        kept, result = np.broadcast_to(inside | clips, updates.shape), np.array(x)
        index = tuple(np.broadcast_to(i, kept.shape)[kept] for i in index)
        if combine is None:
            result[index] = updates[kept]
        else:
            combine.at(result, index, updates[kept])
        return result

    return scatter
