"""The `pyglmm` command."""

import argparse
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

import pyglmm
from pyglmm.compiled.everything import compile_everything
from pyglmm.errors import PyglmmError, warn
from pyglmm.fitting import fit_specification
from pyglmm.io.text import decode, read_bytes
from pyglmm.linalg.equations import SOLVERS
from pyglmm.model.specification import Specification
from pyglmm.progress import showing
from pyglmm.sampling.run.time_limit import TimeLimit
from pyglmm.sampling.samplers.choice import SAMPLERS

_EXAMPLE = "example:"
_MARKER_TERMS = {name: getattr(pyglmm, name) for name in ("BayesA", "BayesB", "BayesC", "BayesR", "Ridge")}
_NUMBERS = {
    "nitt": "iterations of each chain (default: until converged)",
    "burnin": "iterations discarded",
    "thin": "interval between stored iterations",
    "target-ess": "effective sample size that counts as converged (default: 400)",
    "chains": "number of chains (default: 4)",
    "seed": "to repeat a fit exactly",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pyglmm", description=pyglmm.__doc__.splitlines()[0])
    parser.add_argument("--version", action="version", version=f"pyglmm {pyglmm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    commands.add_parser(
        "compile",
        help="compile every kernel ahead of use, for a container image or a cluster",
        description="Compile every kernel for this processor, so that no later fit waits for that. The code is kept "
        "beside the package, or in the folder that NUMBA_CACHE_DIR names.",
    )
    fit = commands.add_parser(
        "fit",
        help="fit a model and print its summary",
        epilog=f"In place of any file, {_EXAMPLE}NAME is one of the simulated examples, such as {_EXAMPLE}herd.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    fit.add_argument("formula", metavar="FORMULA", help="such as 'weight ~ sex + (1 | animal)'")
    fit.add_argument("data", metavar="DATA", help="a table of records")
    fit.add_argument("--pedigree", metavar="FILE", help="a pedigree or tree, for the column 'animal'")
    fit.add_argument("--ginverse", metavar="COLUMN=FILE", action="append", help="the same, for another column")
    fit.add_argument(
        "--genotypes",
        metavar="FILE",
        help="a genomic relationship for 'animal', or a single-step one if it has a pedigree too; or COLUMN=FILE",
    )
    fit.add_argument("--ploidy", metavar="N", type=int, help="of the genotypes or markers (default: 2)")
    fit.add_argument("--unscaled", dest="scale", action="store_false", help="use a tree's branch lengths as they are")
    fit.add_argument("--random", metavar="TERMS", help="such as 'us(trait):animal'")
    fit.add_argument("--rcov", metavar="TERMS", help="such as 'us(trait):units'")
    fit.add_argument(
        "--family", metavar="NAME[,NAME]", help="one for all responses, or one each; 'long' reads the column"
    )
    fit.add_argument("--prior", metavar="JSON", help="the prior as JSON, or a file of it")
    fit.add_argument("--mev", metavar="COLUMN[,COLUMN]", help="known sampling variances")
    fit.add_argument(
        "--weights", metavar="COLUMN[,COLUMN]", help="which divide the residual variances; a name may be empty"
    )
    fit.add_argument("--markers", metavar="FILE", help="genotypes, for marker effects")
    fit.add_argument("--marker-id", metavar="COLUMN", help="the records' ids among the genotypes (default: id)")
    fit.add_argument("--marker-trait", metavar="NAME[,NAME]", help="the traits that the markers act on")
    fit.add_argument(
        "--marker-prior",
        metavar="NAME",
        choices=_MARKER_TERMS,
        help="BayesB (default), BayesA, BayesC, BayesR or Ridge",
    )
    fit.add_argument(
        "--pi", metavar="P", type=float, help="the probability that a marker has no effect (default: estimated)"
    )
    for name, text in _NUMBERS.items():
        fit.add_argument(f"--{name}", metavar="N", type=int, help=text)
    fit.add_argument("--max-seconds", metavar="S", type=float, help="stop after about so long, with the draws so far")
    fit.add_argument("--sampler", metavar="NAME", help=f"one of {', '.join(SAMPLERS)} (default: auto)")
    fit.add_argument("--solver", metavar="NAME", help=f"one of {', '.join(SOLVERS)} (default: auto)")
    fit.add_argument("--pr", action="store_true", help="store the draws of the random effects")
    fit.add_argument("--output", metavar="FOLDER", type=Path, help="a new or empty folder for the draws and results")
    fit.add_argument(
        "--breeding-values",
        metavar="TERM",
        action="append",
        help="a term whose effects go in the output folder (default: the genetic ones)",
    )
    fit.add_argument("--checkpoint", metavar="FILE", help="save the fit here as it goes, and resume from here")
    fit.add_argument("--quiet", dest="verbose", action="store_false", default=True, help="show no progress")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 0 for a complete fit, 1 for an incomplete one, and 2 for bad input."""
    options = vars(_parser().parse_args(arguments))
    output, terms, checkpoint, verbose = (
        options.pop(name, None) for name in ("output", "breeding_values", "checkpoint", "verbose")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("default", pyglmm.PyglmmWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"pyglmm: warning: {message}", file=sys.stderr)
        try:
            if options.pop("command") == "compile":
                print(f"{compile_everything()} kernels are ready.")
                return 0
            limit = TimeLimit(options.pop("max_seconds", None))
            if output:
                _claim(output, checkpoint)
            elif terms:
                raise PyglmmError("--breeding-values needs --output.")
            with showing(verbose):
                fit = fit_specification(_specification(options), None, checkpoint, verbose, limit)
            summary = str(fit.summary())
            try:
                _print(summary)
            finally:
                if output:
                    _write(fit, summary, output, terms)
        except PyglmmError as error:
            print(f"pyglmm: error: {error}", file=sys.stderr)
            return 2
    return 0 if fit.complete else 1


def _print(text: str) -> None:
    """Print text, with an escape for any letter that the output's code page lacks, as Python does on stderr."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    with suppress(BrokenPipeError):  # as when piped to `head`
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _file(name: str) -> Path:
    return pyglmm.datasets.path(name.removeprefix(_EXAMPLE)) if name.startswith(_EXAMPLE) else Path(name)


def _specification(options: dict[str, Any]) -> Specification:
    """Turn the text of the flags into the arguments of `fit`. Those that were not given keep its defaults."""
    options |= {name: _file(options[name]) for name in ("data", "pedigree") if name in options}
    if "family" in options:
        names = options["family"].split(",")
        options["family"] = None if names == ["long"] else names
    ploidy = options.pop("ploidy", None)
    if ploidy is not None and not options.keys() & {"markers", "genotypes"}:
        raise PyglmmError("--ploidy needs --genotypes or --markers.")
    if "markers" in options:
        options["markers"] = _marker_term(options, ploidy)
    elif options.keys() & {"pi", "marker_prior", "marker_id", "marker_trait"}:
        raise PyglmmError("--pi, --marker-prior, --marker-id and --marker-trait need --markers.")
    if "mev" in options:
        options["mev"] = options["mev"].split(",")
    if "weights" in options:
        options["weights"] = [name or None for name in options["weights"].split(",")]
    if "ginverse" in options:
        pairs = [entry.partition("=") for entry in options["ginverse"]]
        if not all(file for _, _, file in pairs):
            raise PyglmmError("--ginverse takes COLUMN=FILE.")
        options["ginverse"] = {column: _file(file) for column, _, file in pairs}
    if "genotypes" in options:
        _relate_by_genotypes(options, ploidy)
    if "prior" in options:
        text = options["prior"]
        try:
            options["prior"] = json.loads(
                text if text.lstrip().startswith(("{", "list(")) else decode(read_bytes(text), text)
            )
        except json.JSONDecodeError as error:
            raise PyglmmError(
                f'--prior is not valid JSON: {error}. Write it like {{"R": {{"V": 1, "nu": 1}}}}.'
            ) from None
    return Specification.of(options)


def _marker_term(options: dict[str, Any], ploidy: int | None) -> Any:
    """Make the marker term, and take the flags that describe it out of the options."""
    path, traits = _file(options["markers"]), options.pop("marker_trait", None)
    return _MARKER_TERMS[options.pop("marker_prior", "BayesB")](
        path if ploidy is None else pyglmm.read_genotypes(path, ploidy=ploidy),
        options.pop("marker_id", "id"),
        options.pop("pi", None),
        trait=traits.split(",") if traits and "," in traits else traits,
    )


def _relate_by_genotypes(options: dict[str, Any], ploidy: int | None) -> None:
    """Give a column its genomic relationship, which takes in any pedigree that the column had."""
    column, named, file = options.pop("genotypes").partition("=")
    column, path = (column, _file(file)) if named else ("animal", _file(column))
    ginverse = options.setdefault("ginverse", {})
    pedigree = options.pop("pedigree") if column == "animal" and "pedigree" in options else ginverse.get(column)
    if pedigree is None:
        ginverse[column] = pyglmm.genomic_relationship(path, ploidy=ploidy)
    else:
        ginverse[column] = pyglmm.single_step(pedigree, path, ploidy=ploidy)


def _claim(folder: Path, checkpoint: str | None) -> None:
    """Check the folder before sampling, so that hours of it are not lost to a bad path. It may hold the checkpoint."""
    allowed = checkpoint and Path(checkpoint).expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(file.resolve() != allowed for file in folder.iterdir()):
            raise PyglmmError(f"The folder {str(folder)!r} is not empty. Give --output a new one.")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise PyglmmError(f"Cannot write to {str(folder)!r}: {error.strerror}. Give --output another folder.") from None


def _write(fit: pyglmm.Fit, summary: str, folder: Path, terms: list[str] | None) -> None:
    with _create(folder / "summary.txt") as file:
        file.write(summary + "\n")
    draws = [fit.Sol, fit.VCV, fit.Dispersion, fit.Markers, fit.CP, fit.Lambda, fit.ThetaS, fit.Deviance]
    _to_csv(pd.concat(draws, axis=1), folder / "draws.csv")
    if fit.Markers is not None:
        _to_csv(fit.marker_effects(), folder / "marker_effects.csv")
    related = [term.label for term in fit._model.random if term.relationship]
    terms = terms or [term.label for term in fit._model.markers] + related
    for number, term in enumerate(terms, start=1):
        _to_csv(fit.breeding_values(term), folder / f"breeding_values{f'_{number}' if len(terms) > 1 else ''}.csv")


def _to_csv(table: pd.DataFrame, path: Path) -> None:
    names = [".".join(name) if isinstance(name, tuple) else name for name in table.columns]
    with _create(path) as file:
        table.set_axis(names, axis=1).rename(index=_as_text, columns=_as_text).to_csv(file, lineterminator="\n")


def _create(path: Path) -> TextIO:
    """Open a new file. If one of its name has appeared during sampling, that one is kept and this one is numbered."""
    free, number = path, 1
    while True:
        try:
            file = free.open("x", encoding="utf-8", errors="backslashreplace")
            break
        except FileExistsError:
            number += 1
            free = path.with_stem(f"{path.stem}.{number}")
        except OSError as error:
            raise PyglmmError(f"Cannot write {str(free)!r}: {error.strerror}.") from None
    if free != path:
        warn(f"{str(path)!r} appeared during sampling and was left alone. This fit's is {free.name!r}.")
    return file


def _as_text(name: Any) -> Any:
    """Put an apostrophe before a name that begins like a formula, which a spreadsheet would otherwise run."""
    return f"'{name}" if isinstance(name, str) and re.match(r"\s*[=@]|\s*[-+](?![\d.]+$)", name) else name
