"""Observed data: put in the simulator's form, or used to say what to simulate."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxabc.core.arguments import suggest
from jaxabc.core.pytrees import is_traced
from jaxabc.core.status import warn
from jaxabc.core.words import listing
from jaxabc.models.genetics.structure.design import Design, by_sample

_PARTS = {"microsatellites": ("repeats",), "sequences": ("bases",)}
_OF_SITES = ("derived", "called", "weights")
_REMEDY = "Give the data themselves as `samples`, and the model takes its sizes from them."


def is_sites(data: Any) -> bool:
    return all(hasattr(data, name) for name in (*_OF_SITES, "populations"))


def is_labelled(data: Any) -> bool:
    """Whether the data came from a reader, and so know their populations."""
    return bool(len(getattr(data, "populations", ())))


def sample_sizes(data: Any) -> dict[str, int]:
    if is_sites(data):
        return dict(zip(data.populations, data.called.max(axis=0).tolist(), strict=True))
    return dict(collections.Counter(data.populations))


def _places(names: Sequence[str], data: Any) -> list[np.ndarray]:
    """For each name, its column of a table of sites or its rows of any other data."""
    for name in names:
        if name not in data.populations:
            known = dict.fromkeys(data.populations)
            raise ValueError(f"The data have no population {name!r}. {suggest(name, known)}")
    return [np.flatnonzero(np.array(data.populations) == name) for name in names]


def _check_kind(marker: str, data: Any) -> None:
    kind = (
        "snps"
        if is_sites(data)
        else "sequences"
        if data.values.dtype == np.int8
        else "microsatellites"
    )
    if kind != marker.replace("loci", "snps"):
        raise ValueError(f"These data are {kind}, but the model's marker is {marker!r}.")
    if kind == "microsatellites" and data.linked and data.values.shape[1] > 1:
        warn(
            "These loci are linked, but the model gives each a tree of its own, so it is too sure."
        )


def _table(names: Sequence[str], data: Any) -> dict[str, np.ndarray]:
    columns = np.concatenate(_places(names, data))
    return {
        "derived": data.derived[:, columns],
        "called": data.called[:, columns],
        "weights": data.weights,
    }


def pattern(design: Design, data: Any, loci: int | None) -> np.ndarray:
    """Which copies to leave unscored at each of `loci`, so that simulations are like the data."""
    _check_kind(design.marker, data)
    if not is_sites(data):
        values = data.values[np.concatenate(_places(design.names, data))]
        absent = np.isnan(values) if design.marker == "microsatellites" else values[:, :1] < 0
        if loci not in (None, absent.shape[1]):
            raise ValueError(f"num_loci is {loci}, but the data have {absent.shape[1]}.")
        return absent
    derived, called, weights = _table(design.names, data).values()
    ends = np.cumsum(weights * design.passes(derived.sum(axis=1), called.sum(axis=1)))
    if ends[-1] < 1:
        raise ValueError(f"No site varies enough among {listing(design.names)}.")
    if loci is None and design.marker == "loci":
        raise ValueError("Give num_loci: how many independent regions the sites lie in.")
    loci = loci or round(ends[-1])
    chosen = called[np.searchsorted(ends, (np.arange(loci) + 0.5) * ends[-1] / loci)]
    return np.vstack(
        [np.arange(n)[:, None] >= x for n, x in zip(design.copies, chosen.T, strict=True)]
    )


def prepare(design: Design, data: Any, any_spectrum: bool, only_spectra: bool) -> dict[str, Any]:
    """From a reader's result, the simulator's dict, or an array with its rows in sample order."""
    parts = _PARTS.get(design.marker, _OF_SITES)
    if isinstance(data, Mapping):
        if not set(parts) <= set(data):
            raise ValueError(f"The data of this model are a dict of {listing(parts)}.")
        return {name: x if is_traced(x := data[name]) else np.asarray(x) for name in parts}
    if is_traced(data):
        raise TypeError(f"Inside jax.jit, give the data as a dict of {listing(parts)}.")
    if is_labelled(data):
        _check_kind(design.marker, data)
    if design.is_biallelic:
        sites = _sites(design, data, needs_ancestor=any_spectrum and not design.folded)
        _compare_sites(design, sites, only_spectra)
        return sites
    if is_labelled(data):
        rows = _places(design.names, data)
        _compare("gene copies", tuple(map(len, rows)), design.copies)
        data = data.values[np.concatenate(rows)]
    values = _numbers(data)
    if design.marker == "sequences":
        values = values[:, None] if values.ndim == 2 else values
        _compare(
            "(gene copies, loci, sites)", values.shape, (*design.absent.shape, design.num_sites)
        )
        lacking = (values == -1).all(axis=2)
        if not (np.isin(values, range(4)).all(axis=2) | lacking).all():
            raise ValueError("Bases must be 0 to 3 for A, G, C, T; or −1 for the whole of a locus.")
        found = {"bases": values.astype(np.int8)}
    else:
        _compare("(gene copies, loci)", values.shape, design.absent.shape)
        lacking, values = np.isnan(values), values - np.nanmin(values, axis=0)
        if np.any(np.abs(values - values.round()) > 1e-3):
            raise ValueError("The alleles of a locus must differ by whole numbers of repeats.")
        found = {"repeats": values.round()}
    if (by_sample(~lacking, design.copies) != design.called).any():
        warn(f"The data and the simulations lack different numbers of genotypes. {_REMEDY}")
    return found


def _numbers(data: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(data, float), np.nan)


def _compare(what: str, found: tuple[int, ...], simulated: tuple[int, ...]) -> None:
    if found != simulated:
        raise ValueError(f"The data have {found} {what}, but the model has {simulated}. {_REMEDY}")


def _sites(design: Design, data: Any, *, needs_ancestor: bool) -> dict[str, Any]:
    if is_sites(data):
        sites = _table(design.names, data)
        if needs_ancestor and not data.polarised.all():
            if not data.polarised.any():
                raise ValueError("The data do not say which allele is ancestral: pass folded=True.")
            warn(
                f"Left out {data.weights[~data.polarised].sum():,.0f} sites whose ancestral allele "
                "is unknown. folded=True would keep them."
            )
            sites["weights"] = sites["weights"] * data.polarised
        return sites
    values = _numbers(data)
    shape: Any = np.add(design.copies, 1)
    if values.shape == design.absent.shape and np.isin(values[~np.isnan(values)], (0, 1)).all():
        counts = (by_sample(x, design.copies) for x in (values == 1, ~np.isnan(values)))
        return dict(zip(_OF_SITES, (*counts, np.ones(design.loci)), strict=True))
    if values.shape in ((shape.prod(),), tuple(np.add(design.projection, 1))):
        shape = shape if values.size == shape.prod() else np.array(values.shape)
    elif values.shape != tuple(shape):
        raise ValueError(
            f"The data have shape {values.shape}. Give what read_vcf or read_spectrum returns; a "
            f"spectrum of shape {tuple(shape.tolist())}; or 0, 1 and NaN in {design.absent.shape}."
        )
    derived, weights = np.indices(shape).reshape(len(shape), -1).T, values.flatten()
    weights[[0, -1]] = 0
    if design.folded:
        weights[np.isnan(weights) & (2 * derived.sum(axis=1) > (shape - 1).sum())] = 0
    if not (weights >= 0).all():
        raise ValueError("A spectrum can have no negative, NaN or masked cell but its two corners.")
    return {"derived": derived, "called": 0 * derived + shape - 1, "weights": weights}


def _compare_sites(design: Design, sites: Mapping[str, np.ndarray], only_spectra: bool) -> None:
    weights = sites["weights"] * design.passes(*(sites[x].sum(axis=1) for x in _OF_SITES[:2]))
    if design.marker == "snps" and abs(weights.sum() / design.loci - 1) > 0.02:
        warn(
            f"The data have {weights.sum():,.0f} SNPs that vary enough, but the model simulates "
            f"{design.loci:,}, so their summaries are not comparable. {_REMEDY}"
        )
    found, usual = weights @ sites["called"] / max(weights.sum(), 1e-30), design.called.mean(axis=0)
    is_ample = only_spectra and (found >= design.projection).all()
    if weights.any() and not is_ample and not np.allclose(found, usual, rtol=0.03):
        warn(
            f"A site of the data has {found.round(1).tolist()} gene copies on average, but one of "
            f"the model has {usual.round(1).tolist()}, so they are not comparable. {_REMEDY}"
        )
