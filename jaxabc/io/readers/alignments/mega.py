"""MEGA, sequential or interleaved. A group in braces after a name is its population."""

import re

from jaxabc.core.words import printable
from jaxabc.io.atomic import PathLike
from jaxabc.io.readers.alignments.records import Alignment, check_count
from jaxabc.io.readers.dataset import UNKNOWN_POPULATION

_NOT_DATA = re.compile(r'^[ \t]*![^;]*;|^[ \t]*!?title\b.*|"[^"]*"|\[[^][]*\]', re.I | re.M)
_SYMBOLS = {"identical": ".", "matchchar": ".", "missing": "?", "indel": "-", "gap": "-"}


def parse(text: str, path: PathLike) -> Alignment:
    command = re.search(r"!\s*format\b([^;]*);", text, re.IGNORECASE)
    settings = dict(re.findall(r"(\w+)\s*=\s*(\S+)", command[1].lower() if command else ""))
    if (kind := settings.get("datatype", "dna")) not in ("dna", "rna", "nucleotide"):
        raise ValueError(f"{path} is a MEGA file of {printable(kind)} data, not of DNA.")
    signs = {settings[key][0]: sign for key, sign in _SYMBOLS.items() if key in settings}
    symbols = str.maketrans(signs | {old.upper(): new for old, new in signs.items()})
    body = re.sub(r"(?im)^[ \t]*!title\b[^;\n]*$(?=\s*[!#])", "", text.partition("\n")[2])
    pieces: dict[str, list[str]] = {}
    groups: dict[str, str] = {}
    for entry in re.split(r"(?m)^[ \t]*#", _NOT_DATA.sub("", body))[1:]:
        found = re.match(r"\s*([^\s{]*)(?:\{([^}]*)\})?", entry)
        assert found is not None
        name = found[1].removesuffix("_") if found[2] else found[1]
        if found[2] and groups.setdefault(name, found[2]) != found[2]:
            name = f"{name} ({found[2]})"
            groups[name] = found[2]
        pieces.setdefault(name, []).extend(entry[found.end() :].split())
    check_count(len(pieces), path)
    records = [(name, "".join(parts).translate(symbols)) for name, parts in pieces.items()]
    declared = settings.get("nseqs", settings.get("ntaxa", str(len(records))))
    if declared != str(len(records)):
        raise ValueError(
            f"{path} declares {printable(declared)} sequences, but has {len(records)} names: "
            "is it truncated, or is a name used twice?"
        )
    if not groups:
        return Alignment(records)
    members = [groups.get(name, UNKNOWN_POPULATION) for name in pieces]
    carriers = [(row, group, 1) for row, group in enumerate(members)]
    return Alignment(records, carriers, list(dict.fromkeys(members)))
