"""Elementary functions in float32 as plain arithmetic, for those that XLA leaves scalar on a CPU.

Each is within 4 units in the last place of the exact value, for every argument.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc.random import to_index

# The bits of 1 / 2π, after a word of zeros that stands before the binary point.
_TURN_WORDS = (
    0,
    0x28BE60DB,
    0x9391054A,
    0x7F09D5F4,
    0x7D4D3770,
    0x36D8A566,
    0x4F10E410,
    0x7F9458EA,
)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(4, 0, -1)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(5, 0, -1)]
# Giles (2012), "Approximating the erfinv function": for the centre, and for the tails.
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 2.1858087e-04,
           -1.25372503e-03, -4.17768164e-03, 0.246640727, 1.50140941)  # fmt: skip
_TAILS = (-2.00214257e-04, 1.00950558e-04, 1.34934322e-03, -3.67342844e-03, 5.73950773e-03,
          -7.6224613e-03, 9.43887047e-03, 1.00167406, 2.83297682)  # fmt: skip
_ATANH = [1 / k for k in range(11, 1, -2)]
_EXP2 = [math.log(2) ** k / math.factorial(k) for k in range(7, -1, -1)]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        value = value * x + coefficient
    return value


def erf_inv(x: Array) -> Array:
    """The inverse of the error function, which is how `jax.random.normal` draws."""
    depth = -jnp.log((1 - x) * (1 + x))
    centre, tails = _polynomial(_CENTRE, depth - 2.5), _polynomial(_TAILS, jnp.sqrt(depth) - 3)
    return x * jnp.where(depth < 5, centre, jnp.where(jnp.abs(x) == 1, jnp.inf, tails))


def power(x: Array, y: Array) -> Array:
    """x to the power y, as 2 to the power y log₂ |x|, with the special cases of C's `pow`."""
    size, y_high = jnp.abs(x), _leading(y)
    high, low = _log2(size)
    whole, rest = y_high * high, (y - y_high) * high + y * low
    rough = y * jnp.where(size == 0, -jnp.inf, jnp.where(size < jnp.inf, high + low, size))
    twos = jnp.floor(jnp.clip(rough, -200, 200) + 0.5)
    value, twos = _polynomial(_EXP2, (whole - twos) + rest), twos.astype(jnp.int32)
    for part in (twos >> 1, twos - (twos >> 1)):
        value *= lax.bitcast_convert_type((part + 127) << 23, x.dtype)
    value = jnp.where(jnp.abs(rough) < 200, value, jnp.where(rough < 0, 0, rough * jnp.inf))
    value = jnp.where((y == 0) | ((size == 1) & ((x == 1) | (y == y))), 1, value)
    is_whole = jnp.floor(y) == y
    value = jnp.where(jnp.signbit(x) & is_whole & (jnp.floor(y / 2) != y / 2), -value, value)
    return jnp.where((x < 0) & (size < jnp.inf) & ~is_whole, jnp.nan, value)


def _leading(x: Array) -> Array:
    """The first 12 bits. The product of two such numbers is exact."""
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, jnp.int32) & -4096, x.dtype)


def _log2(x: Array) -> tuple[Array, Array]:
    """The logarithm as its first 12 bits and the rest, by log m = 2 atanh((m − 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(math.sqrt(0.5)).view(np.int32)) >> 23
    m = lax.bitcast_convert_type(bits - (exponent << 23), x.dtype)
    inverse, sum_high = 1 / (m + 1), _leading(m + 1)
    s_high = _leading((m - 1) * inverse)
    s_low = (((m - 1) - s_high * sum_high) - s_high * (m - (sum_high - 1))) * inverse
    square = s_high * s_high + s_low * (2 * s_high + s_low)
    tail = s_low + (s_high * square + s_low * square) * _polynomial(_ATANH, square)
    atanh_high = _leading(s_high + tail)
    factor = 2 / math.log(2)
    factor_high = round(factor * 1024) / 1024
    first = factor_high * atanh_high
    second = (factor - factor_high) * atanh_high + factor * ((s_high - atanh_high) + tail)
    whole = exponent.astype(x.dtype)
    high = _leading(whole + first + second)
    return high, ((whole - high) + first) + second


def sin(x: Array) -> Array:
    """The sine."""
    quarters, rest = _reduce(x)
    return _sine_after(jnp.where(x < 0, quarters + 2, quarters), rest, x)


def cos(x: Array) -> Array:
    """The cosine."""
    quarters, rest = _reduce(x)
    return _sine_after(quarters + 1, rest, x)


def _sine_after(quarters: Array, rest: Array, x: Array) -> Array:
    square = rest * rest
    sine = rest + rest * square * _polynomial(_SINE, square)
    value = jnp.where(quarters & 1, 1 + square * _polynomial(_COSINE, square), sine)
    return jnp.where(jnp.isfinite(x), jnp.where(quarters & 2, -value, value), jnp.nan)


def _reduce(x: Array) -> tuple[Array, Array]:
    """|x| as whole quarter turns and a rest within π/4 (Payne and Hanek 1983).

    With |x| = m 2ᵉ, the bits of 1 / 2π before the e-th give whole turns. The next 96, times m,
    give the fraction of a turn, in the two words `high` and `low`.
    """
    size = jnp.abs(x)
    bits = lax.bitcast_convert_type(size, jnp.uint32)
    mantissa, first = bits & 0x7FFFFF | 0x800000, (bits >> 23) - 118
    word, shift = first >> 5, first & 31
    table = [
        jnp.where(word & 2, jnp.where(word & 1, d, c), jnp.where(word & 1, b, a))
        for a, b, c, d in (np.array(_TURN_WORDS[i : i + 4], np.uint32) for i in range(4))
    ]
    table = [jnp.where(word == 4, np.uint32(_TURN_WORDS[4 + i]), table[i]) for i in range(4)]
    window = [table[i] << shift | table[i + 1] >> 1 >> (31 - shift) for i in range(3)]
    carried = [to_index(w, mantissa).astype(jnp.uint32) for w in window[1:]]
    low = mantissa * window[1] + carried[1]
    high = mantissa * window[0] + carried[0] + (low < carried[1]) + (low >> 31)
    quarters = (high + 2**29) >> 30
    whole, part = (w.astype(jnp.int32).astype(x.dtype) for w in (high - (quarters << 30), low))
    rest = (whole + part * 2.0**-32) * (math.pi / 2**31)
    is_small = size < math.pi / 4
    return jnp.where(is_small, 0, quarters), jnp.where(is_small, size, rest)
