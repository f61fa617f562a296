"""Tables of genotypes: finds the loci, and whether an individual's alleles come in pairs.

The two alleles may share a cell, or take two columns or two rows.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from jaxabc.core.words import listing
from jaxabc.io.readers.cells import Columns, choose_columns, plain
from jaxabc.io.readers.dataset import ambiguous
from jaxabc.io.readers.microsatellites import alleles, labels, pairs
from jaxabc.io.readers.microsatellites.genotypes import Genotypes
from jaxabc.io.readers.microsatellites.joined import column_kind, find_joined, read_joined
from jaxabc.io.readers.microsatellites.long_form import from_long_form
from jaxabc.io.readers.microsatellites.pairs import Groups, Values
from jaxabc.io.readers.sheet import Sheet


def parse_table(
    sheet: Sheet, notes: list[str], columns: Columns, count: str | int | None, ploidy: int | None
) -> Genotypes:
    """Genotypes from a table. The options are those of `read_microsatellites`."""
    sheet = _without_allele_numbers(from_long_form(sheet, notes), notes)
    _check_readable(sheet)
    values = {column: alleles.known_numbers(sheet.column(column)) for column in sheet.numeric}
    unlabelled = {c: v for c, v in values.items() if not labels.is_named_label(sheet.names[c])}
    named = [] if ploidy == 1 else pairs.group_by_name(sheet, unlabelled)
    chosen = [] if columns is None else _choose(sheet, columns, named)
    counter = labels.find_count(sheet, chosen) if count is None else sheet.choose([count])[0]
    if counter in chosen:
        raise ValueError(f"Column {count!r} cannot be both the count and a locus.")
    values |= {column: alleles.known_numbers(sheet.column(column)) for column in chosen}
    candidates = {c: values[c] for c in chosen or unlabelled if c != counter}
    named = [group for group in named if set(group) <= set(candidates)]

    whole = [] if ploidy == 1 else find_joined(sheet, candidates, bool(chosen), named)
    loci = whole or chosen or _find_loci(sheet, candidates, named)
    others = [c for c in range(len(sheet.names)) if c not in {*loci, counter}]
    population = labels.named_population(sheet, others)
    individual = labels.find_individual(sheet, others, population)
    groups, order = None, None
    if not whole:
        groups, order = _find_layout(
            sheet, {c: values[c] for c in loci}, named, individual, population, ploidy
        )
        if groups is None and not chosen:
            loci = _drop_covariates(sheet, candidates, loci, order, counter)
    groups = groups or [[column] for column in loci]
    used = [column for group in groups for column in group]
    if population is None:
        spare = [c for c in range(len(sheet.names)) if c not in {*used, counter, individual}]
        population = labels.guess_population(
            sheet, [c for c in spare if c < min(used) or c not in values]
        )

    if whole:
        found, layout = read_joined(sheet, whole), "loci, with both alleles in a cell"
    elif order is not None:
        found = [alleles.read_column(sheet, column)[order] for column in loci]
        layout = "loci, with two rows an individual"
    else:
        found = [np.stack([alleles.read_column(sheet, c) for c in group], 1) for group in groups]
        layout = "haploid loci" if len(groups[0]) == 1 else "alleles, with two columns a locus"
    roles = {"the individual": individual, "the population": population, "the count": counter}
    sheet.note_reading({k: [c] for k, c in roles.items() if c is not None} | {layout: used}, notes)
    rows = np.arange(len(sheet.rows)) if order is None else order[:, 0]
    names = sheet.row_names() if individual is None else sheet.column(individual)
    members = [] if population is None else [sheet.rows[row][population] for row in rows]
    return Genotypes(
        [pairs.locus_name([sheet.names[c] for c in g]) or sheet.title(g[0]) for g in groups],
        [names[row] or str(row + 1) for row in rows],
        found,
        members and labels.read_populations(members),
        None if counter is None else labels.read_counts(sheet, counter, notes)[rows],
    )


def _check_readable(sheet: Sheet) -> None:
    if 2 * sum(alleles.is_y_locus(row[0]) for row in sheet.rows) > len(sheet.rows):
        raise ValueError(f"{sheet.path} has a row for each locus. Transpose it.")
    for column in sheet.numeric:
        name, cells = sheet.names[column], sheet.column(column)
        if alleles.is_y_locus(name) or labels.is_named_label(name) or "date" in plain(name):
            continue
        for row in [row for row, cell in enumerate(cells) if alleles.is_polyploid(cell)][:1]:
            if not re.fullmatch(r"\d\d/\d\d/\d\d", cells[row]):
                raise ValueError(f"{sheet.where(row, column)} is polyploid, and cannot be read.")


def _choose(sheet: Sheet, columns: str | Sequence[str | int], named: Groups) -> list[int]:
    """The wanted columns, each with the other of its locus."""
    names = list(sheet.names)
    for first, *rest in named:
        names[first] = pairs.locus_name([sheet.names[column] for column in (first, *rest)])
        for column in rest:
            names[column] = ""
    try:
        chosen = choose_columns(names, columns, sheet.path)
    except ValueError:
        chosen = sheet.choose(columns)
    partners = {column: group for group in named for column in group}
    return list(dict.fromkeys(c for column in chosen for c in partners.get(column, [column])))


def _find_loci(sheet: Sheet, values: Values, named: Groups) -> list[int]:
    """The columns of single alleles; where most are named like Y-STRs, those alone."""
    paired = {column for group in named for column in group}
    leading = labels.leading_labels(sheet, values)
    kinds = {column: column_kind(sheet, column) for column in values if column not in paired}
    single = {
        c: v
        for c, v in values.items()
        if c in paired or (kinds[c] == "single" and c not in leading)
    }
    totals = set(labels.sums(sheet, single)) - paired if single else set()
    loci = [column for column in single if column not in totals]
    on_y = [column for column in loci if alleles.is_y_locus(sheet.names[column])]
    for column, kind in kinds.items():
        name = sheet.names[column]
        if kind == "other" and len(name) > 1 and pairs.is_serial(name):
            alleles.read_column(sheet, column)  # It is called a locus, so say why it is not one.
    if not loci:
        raise ValueError(
            f"Found no loci in {sheet.path}: alleles are repeats, or lengths in whole bases. "
            f"Choose them with the columns option; it has: {listing(sheet.names, 30)}."
        )
    return on_y if 2 * len(on_y) > len(loci) else loci


def _find_layout(
    sheet: Sheet,
    values: Values,
    named: Groups,
    individual: int | None,
    population: int | None,
    ploidy: int | None,
) -> tuple[Groups | None, np.ndarray | None]:
    """The two columns of each locus, or else the two rows of each individual, or else neither."""
    if ploidy == 1 or (ploidy is None and all(alleles.is_y_locus(sheet.names[c]) for c in values)):
        return None, None
    names = [] if individual is None else sheet.column(individual)
    within = [] if population is None else sheet.column(population)
    in_turn = np.arange(len(sheet.rows) // 2 * 2).reshape(-1, 2)
    twice = bool(names) and pairs.comes_twice(names, within)
    if twice and 4 * len(named) < len(values) + 1:
        return None, in_turn
    odd = set(labels.off_scale(values)).difference(*named)
    usual = {column: numbers for column, numbers in values.items() if column not in odd}
    keys = [f"{group}\t{name}" for group, name in zip(within or names, names, strict=False)]
    doubled = pairs.may_come_twice(keys)
    if groups := pairs.pair_columns(sheet, usual, named, ploidy) if named or not doubled else None:
        return groups, None
    if ploidy == 2:
        order = (
            np.argsort(np.unique(keys, return_inverse=True)[1], kind="stable") if doubled else None
        )
        if order is not None and pairs.comes_twice([keys[row] for row in order]):
            return None, np.array(sorted(order.reshape(-1, 2).tolist()))
        stems = [key[:-1] for key in keys]
        if len(sheet.rows) % 2 == 0 and (not doubled or stems[::2] == stems[1::2]):
            return None, in_turn
        raise ValueError(
            f"{sheet.path} has neither two columns a locus nor two rows an individual."
        )
    alternating = any(
        set(cells[::2]) | set(cells[1::2]) in ({"1", "2"}, {"a", "b"}, {"A", "B"})
        and len(set(cells[::2])) == len(set(cells[1::2])) == 1
        for cells in map(sheet.column, range(min(4, len(sheet.names))))
        if len(cells) >= 6
    )
    if doubled or alternating:
        raise ambiguous(
            sheet.path,
            "its rows",
            "an individual each, of haploids (ploidy 1)",
            "two to an individual, of diploids (ploidy 2)",
            "ploidy",
        )
    return None, None


def _drop_covariates(
    sheet: Sheet, values: Values, loci: list[int], order: np.ndarray | None, counter: int | None
) -> list[int]:
    """Where each column is a locus, no partner vouches for it: test it against the rest."""
    odd = [
        c
        for c in labels.off_scale({c: values[c] for c in loci})
        if not pairs.is_serial(sheet.names[c])
    ]
    odd = [column for column in odd if not alleles.is_y_locus(sheet.names[column])]
    if order is not None:
        # What describes an individual is the same on both its rows, as a locus seldom is.
        same = [c for c in loci if not (np.abs(np.diff(values[c][order])) > 0).any()]
        if 2 * len(same) <= len(loci) and len(order) >= 12:
            odd += [
                c
                for c in same
                if np.nanstd(np.append(values[c], values[c][0])) > 0
                and c < min(set(loci) - set(same))
            ]
        odd += [c for c in loci if (values[c][order] == [1, 2]).all() and len(order) > 2]
        return [c for c in loci if c not in odd or (c not in same and np.nanmax(values[c]) > 2)]
    kept = [column for column in loci if column not in odd]
    if counter is None:
        leading = labels.leading_labels(sheet, values)
        labels.check_uncounted(
            sheet, values, kept, [c for c in values if c not in (*kept, *leading)]
        )
    for column in odd:
        if np.nanmax(values[column]) > 1:
            raise ambiguous(sheet.path, sheet.title(column), "a locus", "something else", "columns")
    return kept


def _without_allele_numbers(sheet: Sheet, notes: list[str]) -> Sheet:
    """Drop a second header that numbers each locus's columns: 1, 2, 1, 2."""
    first = [sheet.rows[0][c] for c in sheet.numeric if not labels.is_named_label(sheet.names[c])]
    first = [cell for cell in first if cell]
    if len(sheet.rows) < 2 or not first or first != ["1", "2"] * (len(first) // 2):
        return sheet
    if any(row[sheet.numeric[-1]] in ("1", "2", "3") for row in sheet.rows[1:]):
        return sheet
    notes.append(f"Skipped line {sheet.lines[0]}, which numbers the alleles.")
    return dataclasses.replace(sheet, rows=sheet.rows[1:], lines=sheet.lines[1:])
