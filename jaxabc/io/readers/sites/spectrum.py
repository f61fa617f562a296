"""A joint frequency spectrum in the format of dadi and moments."""

import math
import re

import numpy as np

from jaxabc.io.atomic import PathLike
from jaxabc.io.readers import formats
from jaxabc.io.readers.dataset import Populations
from jaxabc.io.readers.sites.table import Sites, finish, kept_populations
from jaxabc.io.readers.text import read_text

_LARGEST_FILE = 2**27
_HEADER = re.compile(r"((?:\d+[\s,;]+)*\d+)[\s,;]*((?:un)?folded)?[\s,;]*(\D.*)?", re.IGNORECASE)


def read_spectrum(path: PathLike, *, populations: Populations = None) -> Sites:
    """Read a frequency spectrum that dadi or moments wrote, folded or not.

    Its two corners, where nothing varies, are ignored. Any other masked cell is refused, since the
    model would take it for a count of zero.

    Args:
        path: The file. If it does not name its populations, they are "1", "2" and so on.
        populations: Those to keep, by name or position from 1; the others are summed over.

    Returns:
        The sites, for `models.populations`.

    Examples:
        >>> with open("one.fs", "w") as file:
        ...     _ = file.write('5 folded "A"\\n0 7 3 0 0\\n1 0 0 1 1\\n')
        >>> jaxabc.read_spectrum("one.fs").weights.tolist()
        [7.0, 3.0]
    """
    notes: list[str] = []
    text = read_text(path, notes, max_bytes=_LARGEST_FILE)
    lines = [x for line in text.split("\n") if (x := line.partition("#")[0].strip(" \t,;"))]
    if not lines or not (header := _HEADER.fullmatch(lines[0])) or (header[3] and not header[2]):
        if (kind := formats.identify(text)) not in (None, "dadi spectrum"):
            raise formats.mismatch(path, str(kind), "a spectrum of dadi's")
        raise ValueError(f"{path} is not a spectrum, whose first line is like: 21 21 unfolded.")
    shape = tuple(map(int, re.findall(r"\d+", header[1])))
    quoted = re.findall(r'"([^"]*)"|([^\s,;]+)', re.sub("[“”']", '"', header[3] or ""))
    names = ["".join(x) for x in quoted] or [str(i + 1) for i in range(len(shape))]
    if len(set(names)) != len(shape) or len(names) != len(shape) or min(shape) < 2:
        raise ValueError(f"{path} needs one name, and a size above 1, for each population.")
    weights, masked = _cells(" ".join(lines[1:]), math.prod(shape), path)
    derived, copies = np.indices(shape).reshape(len(shape), -1).T, np.subtract(shape, 1)
    is_folded, carriers = (header[2] or "").lower() == "folded", derived.sum(axis=1)
    used = (carriers > 0) & (carriers <= (copies.sum() // 2 if is_folded else copies.sum() - 1))
    if (wrong := used & (masked | ~np.isfinite(weights) | (weights < 0))).any():
        raise ValueError(
            f"{path}: cell {tuple(derived[wrong][0].tolist())} is masked, negative or NaN. "
            "Only the two corners can be left out; to drop rare alleles, unmask them and give the "
            "model a minor_allele_frequency."
        )
    if is_folded and np.nansum(weights[~used & ~masked][1:]) > 0:
        raise ValueError(f"{path} says that it is folded, but has sites in its upper half.")
    kept = kept_populations(names, populations, path)
    derived = derived[used][:, kept]
    chosen, polarised = tuple(names[i] for i in kept), np.full(len(derived), not is_folded)
    return finish(
        Sites(chosen, derived, 0 * derived + copies[kept], weights[used], polarised), path, notes
    )


def _cells(text: str, count: int, path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """The counts, and which are masked."""
    words = re.split(r"[\s;]+", text)
    if len(words) not in (count, 2 * count):
        words = re.split(r"[\s;,]+", text)
    if len(words) not in (count, 2 * count):
        raise ValueError(
            f"{path} has {len(words):,} numbers, but its sizes call for {count:,}, or twice that "
            "with a mask. Each size is one more than a population's gene copies."
        )
    try:
        numbers = np.array([float(word.replace(",", ".").replace("--", "nan")) for word in words])
    except ValueError as error:
        raise ValueError(f"{path} is not a spectrum: {error}.") from None
    if not np.isin(numbers[count:], (0, 1)).all():
        raise ValueError(f"{path} has a second line of cells that is not a mask of 0 and 1.")
    return numbers[:count], numbers[count:] == 1 if len(numbers) > count else np.zeros(count, bool)
