"""The commands' options and their help."""

import argparse
import re
from typing import Any, NoReturn

import jaxabc
from jaxabc.cli import values
from jaxabc.core.arguments import suggest
from jaxabc.core.kernels import KERNELS
from jaxabc.distances import NAMES
from jaxabc.models.genetics.structure.design import MARKERS
from jaxabc.models.genetics.structure.template import READY

_EXAMPLES = {
    "run": """\
  jaxabc run sequences
  jaxabc run sequences dloop.fasta --prior 'theta=Uniform(0, 0.2)' --plot theta.png
  jaxabc run microsatellites men.csv --demography exponential --out men.npz
  jaxabc run simplex diet.csv --columns fish:krill --json
  jaxabc run reactions school.csv --network sir.txt
  jaxabc run populations snps.vcf.gz --members pops.txt --history isolation --history mine.yaml
  jaxabc run my_model.py:model --observed 3.4,0.2 --sampler rejection --epsilon 0.05""",
    "summarize": "  jaxabc summarize microsatellites fish.gen --populations 1,2 --json",
    "sweep": """\
  jaxabc sweep sequences --num-simulations 1e7 --out table/
  jaxabc sweep sequences --grid theta=0.01:0.1:10 --num-simulations 1e5 --out grid/
  jaxabc sweep my_model.py:model -n 1e10 --out table/ --rank 3 --world-size 100""",
    "show": "  jaxabc show men.npz --plot men.png",
    "check-device": "  jaxabc check-device\n  jaxabc check-device --only rejection,sis --json",
}
_PURPOSES = {
    "run": "fit a model to a file, or to its published observation",
    "summarize": "print the summaries of a file",
    "sweep": "write simulations to a folder of Parquet files; run it again to resume or extend",
    "show": "print a saved posterior, sweep or checkpoint",
    "check-device": "check the answers that the GPU gives, and print its rates beside the CPU's",
}


class Parser(argparse.ArgumentParser):
    """A parser whose errors are one line, and whose options may come before or after FILE."""

    commands: dict[str, "Parser"]

    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxabc: error: {message} (see '{self.prog} --help')\n")

    def parse_intermixed(self, arguments: list[str]) -> argparse.Namespace:
        if not arguments or arguments[0] not in self.commands:
            self.parse_args(arguments or ["--help"])
            self.error("the command must come first")
        command = self.commands[arguments[0]]
        # argparse takes a list that starts with a negative number for an option.
        words = [f" {word}" if re.match(r"-\.?\d", word) else word for word in arguments[1:]]
        options, unknown = command.parse_known_intermixed_args(words)
        if unknown:
            known = re.findall(r"--[\w-]+", command.format_help())
            hint = suggest(unknown[0].partition("=")[0], known).partition("Choose")[0]
            command.error(f"unknown argument {unknown[0]}. {hint}".strip())
        options.command = arguments[0]
        return options


def make_parser() -> Parser:
    parser = Parser(
        prog="jaxabc",
        description="Approximate Bayesian Computation, vectorised with JAX.",
        epilog="Start with 'jaxabc run sequences'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"jaxabc {jaxabc.__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", parser_class=Parser)
    parser.commands = {}
    for name, add_options in (
        ("run", _run),
        ("summarize", _summarize),
        ("sweep", _sweep),
        ("show", _show),
        ("check-device", _check_device),
    ):
        purpose = _PURPOSES[name]
        positionals = {"show": "PATH ", "summarize": "MODEL FILE ", "check-device": ""}
        command = parser.commands[name] = subparsers.add_parser(
            name,
            help=purpose,
            usage=f"jaxabc {name} {positionals.get(name, 'MODEL [FILE] ')}[options]",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=f"examples:\n{_EXAMPLES[name]}",
        )
        add_options(command)
        _flag(command, "--json", "print one JSON object")
        _flag(command, "--float64", "compute in double precision")
        _flag(command, "--no-cache", "neither read nor write compiled programs on disk")
        _flag(command, "--debug", "show a traceback on error")
    return parser


def _flag(group: Any, name: str, purpose: str) -> None:
    group.add_argument(name, action="store_true", help=purpose)


def _option(group: Any, names: str, metavar: str | None, purpose: str, **more: Any) -> None:
    group.add_argument(*names.split(), metavar=metavar, help=purpose, **more)


def _model(parser: Parser, *, needs_file: bool, file_purpose: str) -> None:
    _option(
        parser,
        "model",
        "MODEL",
        "sequences, microsatellites, simplex, reactions, populations, or file.py:name",
    )
    formats = "an alignment, genotypes, a VCF, a spectrum, a table or a workbook"
    _option(
        parser, "file", "FILE", f"{file_purpose} ({formats})", nargs=None if needs_file else "?"
    )
    group = parser.add_argument_group("the model")
    repeated = {"action": "append", "default": [], "type": values.assignment}
    _option(
        group, "--prior", "NAME=DIST", "a NumPyro prior, as in 'mu=Gamma(10, 12500)'", **repeated
    )
    _option(group, "--network", "PATH", "for reactions: the file that lists them")
    _option(
        group,
        "--history",
        "PATH",
        f"for populations: a Demes file, or {', '.join(READY)}; several are compared",
        action="append",
    )
    _option(group, "--marker", None, "for populations; by default that of FILE", choices=MARKERS)
    _option(group, "--deme", "POPULATION=DEME", "for a population of another name", **repeated)
    _option(
        group, "--summaries", "NAMES", "for sequences, simplex and populations, joined by commas"
    )
    _option(
        group,
        "--demography",
        "NAME",
        "constant, ancestral_growth, exponential, sudden or bottleneck",
    )
    _option(
        group, "--set", "NAME=VALUE", "another argument of the model, as in kappa=20", **repeated
    )
    group = parser.add_argument_group("reading FILE")
    _option(group, "--columns", "LIST", "the loci or parts: names, positions, or first:last")
    _option(group, "--count-column", "NAME", "the column that counts a haplotype's individuals")
    _option(group, "--populations", "LIST", "those to keep: names, or positions from 1")
    _option(group, "--members", "PATH", "for a VCF: a sample and its population on each line")
    _option(group, "--repeat-length", "LIST", "the bases in a repeat", type=values.integers)
    _option(group, "--ploidy", None, "2 if columns or rows pair up", type=int, choices=[1, 2])
    _option(group, "--sheet", "NAME", "a workbook's sheet, by name or position from 1")


def _engine(parser: Parser) -> None:
    group = parser.add_argument_group("running")
    _option(group, "--seed", "N", "decides the result (default: 0)", type=values.seed, default=0)
    _option(group, "--max-seconds", "S", "stop after this long", type=float)
    _option(group, "--batch-size", "N", "simulations a core runs at once", type=values.count)
    _option(group, "--devices", "N", "how many devices to use (default: all)", type=values.count)
    _flag(group, "--quiet", "show no progress bar")


def _outputs(parser: Parser) -> None:
    _option(parser, "--out", "PATH", "save the posterior; a name that ends in .csv gets its draws")
    _option(parser, "--plot", "PATH", "draw the marginals to a .png, .pdf or .svg file")


def _run(parser: Parser) -> None:
    _model(parser, needs_file=False, file_purpose="the data")
    _option(parser, "--observed", "LIST", "summaries instead of FILE: 26,28 or name=26,other=28")
    group = parser.add_argument_group("the sampler (defaults depend on the model, and are printed)")
    _option(
        group,
        "--sampler",
        None,
        "infer needs no tuning; gibbs (simplex) and particles (reactions) are exact",
        choices=["rejection", "smc", "mcmc", "infer", "gibbs", "particles"],
    )
    _option(
        group, "--epsilon --tolerance", "E", "the tolerance; smc takes a list", type=values.numbers
    )
    _option(group, "--distance", "NAME", f"{', '.join(NAMES)}, scaled or mahalanobis")
    _option(group, "--kernel", None, "default: uniform", choices=KERNELS)
    _option(group, "--num-samples", "N", "the number of draws", type=values.count)
    _option(group, "--max-simulations --budget", "N", "a hard cap, such as 1e7", type=values.count)
    _option(group, "--method", None, "the kind of smc", choices=["population", "moves"])
    _option(group, "--num-chains", "N", "for mcmc and gibbs", type=values.count)
    _option(
        group,
        "--adjust",
        None,
        "regression adjustment",
        choices=["linear", "ridge", "neural", "none"],
    )
    _option(group, "--table", "DIR", "reject from this sweep of the model, and simulate nothing")
    _option(group, "--checkpoint", "PATH", "save the run here as it goes, and resume from it")
    _engine(parser)
    _outputs(parser)


def _summarize(parser: Parser) -> None:
    _model(parser, needs_file=True, file_purpose="the data")


def _sweep(parser: Parser) -> None:
    _model(parser, needs_file=False, file_purpose="data from which the model takes its sizes")
    group = parser.add_argument_group("the sweep")
    _option(group, "-n --num-simulations", "N", "the rows wanted in all", type=values.count)
    _option(group, "--out", "DIR", "the folder", required=True)
    _flag(group, "--keep-data", "also write the simulated data")
    given = group.add_mutually_exclusive_group()
    _option(given, "--params", "CSV", "parameter values to use instead of the prior, a row each")
    _option(
        given,
        "--grid",
        "NAME=VALUES",
        "one axis of a grid to use instead of the prior: a list, or first:last:count",
        action="append",
        type=values.assignment,
    )
    _option(group, "--rank", "R", "this job's share, from 0", type=int)
    _option(group, "--world-size", "W", "the number of jobs", type=values.count)
    _option(group, "--shard-size", "N", "the most rows in a file", type=values.count)
    _engine(parser)


def _check_device(parser: Parser) -> None:
    _option(parser, "--only", "NAMES", "the rows to run, joined by commas (default: all)")
    _option(parser, "--seconds", "S", "for a built-in model (default: 3)", type=float, default=3.0)
    _option(parser, "--devices", "N", "how many devices to use (default: all)", type=values.count)


def _show(parser: Parser) -> None:
    _option(parser, "path", "PATH", "a saved posterior, a sweep's folder, or a checkpoint")
    _outputs(parser)
