"""The summaries that each marker offers, and their names."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxabc.core.arguments import check_choice
from jaxabc.models.genetics.structure import observed, spectra, statistics
from jaxabc.models.genetics.structure.design import Design
from jaxabc.models.genetics.structure.statistics import samples_in

SPECTRA = ("spectrum", "binned_spectrum")

_MEANS = ("heterozygosity", "fst", "nei", "f3", "f4")
_OF_SNPS = ("monomorphic", *(name + end for name in _MEANS for end in ("", "_variance")))
_TOTALS = ("variable_sites", "pairwise_differences", "divergence")
_OFFERED = {
    "snps": (*_OF_SNPS, *_TOTALS, *SPECTRA),
    "loci": ("sites", *_TOTALS, *_OF_SNPS, *SPECTRA),
    "microsatellites": (
        *("alleles", "heterozygosity", "variance", "garza_williamson", "fst", "delta_mu_squared"),
    ),
    "sequences": (*_TOTALS, "haplotypes", "fst"),
}
_FORMS = {1: "{}", 2: "{},{}", 3: "{};{},{}", 4: "{},{};{},{}"}
_MOST_CELLS = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Summary:
    """The same code for simulated and observed data, once `prepare` has put those in form."""

    design: Design
    wanted: tuple[str, ...]

    @classmethod
    def of(cls, design: Design, wanted: str | Sequence[str] | None) -> "Summary":
        offered, count = _OFFERED[design.marker], len(design.names)
        if wanted is None:
            usual = {"snps": _OF_SNPS, "loci": ("sites", *_TOTALS, *_OF_SNPS)}
            if count <= 2:
                usual["loci"] = ("sites", *_TOTALS, "fst", "binned_spectrum")
            wanted = [x for x in usual.get(design.marker, offered) if samples_in(x) <= count]
        wanted = (wanted,) if isinstance(wanted, str) else tuple(dict.fromkeys(wanted))
        for name in wanted or [""]:
            if samples_in(check_choice("A summary", name, offered)) > count:
                raise ValueError(f"The summary {name!r} needs {samples_in(name)} samples.")
        cells = math.prod(size + 1 for size in design.projection)
        if set(wanted) & set(SPECTRA) and cells > _MOST_CELLS:
            raise ValueError(f"The spectrum would have {cells:,} cells. Give a smaller projection.")
        return cls(design, wanted)

    def prepare(self, data: Any) -> dict[str, Any]:
        """Observed data as the simulator would give them."""
        spectral = [name in SPECTRA for name in self.wanted]
        return observed.prepare(self.design, data, any(spectral), all(spectral))

    def __call__(self, data: Mapping[str, Any]) -> dict[str, Array]:
        design, found = self.design, dict[str, Any]()
        if design.is_biallelic:
            totals = (data[part].sum(axis=1) for part in ("derived", "called"))
            weights = data["weights"] * design.passes(*totals)
            # Not from the product: compiled, NaN × False is 0.
            is_valid, found["sites"] = ~jnp.isnan(data["weights"]).any(), weights.sum()
            if set(self.wanted) & set(SPECTRA):
                joint = spectra.spectrum(design, data, weights)
                found["spectrum"] = joint.ravel()
        elif design.marker == "microsatellites":
            is_valid = (~jnp.isnan(data["repeats"])).any(axis=0).all()
            found = statistics.of_repeats(jnp.asarray(data["repeats"], float), design.copies)
        else:
            is_valid = (data["bases"][..., 0] >= 0).any()
            found = statistics.of_bases(jnp.asarray(data["bases"]), design.copies)
        named: dict[str, Array] = {}
        for name in self.wanted:
            if name == "binned_spectrum":
                cells = spectra.binned(design, jnp.where(is_valid, joint, jnp.nan))
                named |= {f"sites[{cell}]": value for cell, value in cells.items()}
                continue
            values = found[name] if name in found else statistics.of_sites(name, data, weights)
            values = jnp.where(is_valid, values, jnp.nan)
            if name in ("sites", "spectrum"):
                named[name] = values
                continue
            members = statistics.groups(len(design.names), samples_in(name))
            for own, value in zip(members.T, jnp.unstack(values), strict=True):
                named[f"{name}[{_FORMS[len(own)].format(*(design.names[i] for i in own))}]"] = value
        return named
