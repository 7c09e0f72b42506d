"""The commands, their flags and their help."""

import argparse
import contextlib
import importlib.metadata
import math
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from aoadmm.analysis.preparation.scatter import given_bands
from aoadmm.cli._terms import usages
from aoadmm.fitting.family import FAMILIES
from aoadmm.inputs.fluorescence.ridges import RIDGES
from aoadmm.io._formats import SUFFIXES
from aoadmm.io._options import CHOICES
from aoadmm.losses._base import REGISTRY as LOSSES
from aoadmm.prox._base import REGISTRY as CONSTRAINTS

MOST_RANKS = 1000
_SAMPLES_HELP = "the mode of the samples; default: the first that is not emission or excitation"

_EXAMPLES = """examples:
  aoadmm fit indian-pines --rank 30 --non-negative
  aoadmm rank spectra/ --ranks 1-6 --non-negative
  aoadmm fit spectra/ --rank 3 --non-negative --out results
  aoadmm fit scans/ --rank 3 --non-negative --scatter auto --validate --out results
  aoadmm score results/model.npz new/

See aoadmm COMMAND --help for more."""

_FIT_EXAMPLES = """examples:
  A hyperspectral image that comes with the package:
    aoadmm fit indian-pines --rank 30 --non-negative
  A folder of matrices, with named modes, a smooth one, and a report:
    aoadmm fit spectra/ --modes sample,emission,excitation --rank 3 \\
        --non-negative --constraint emission=smooth:0.1 --out results
  Raw fluorescence scans, corrected, validated and exported:
    aoadmm fit scans/ --rank 3 --non-negative --blank water.csv --raman blank \\
        --keep emission=300:550 --scatter auto --validate --out results
  A table of events, counted by three of its columns:
    aoadmm fit flights.csv --modes carrier,dest,hour --loss kl --rank 10
  Ratings, where an absent row is unknown and not zero:
    aoadmm fit ratings.xlsx --modes user,film --value stars \\
        --unlisted missing --constraint ridge:2 --rank 4
  An array larger than memory, resumed by the same command if it stops:
    aoadmm fit scan.zarr --rank 50 --checkpoint scan.ckpt --out results
  Chromatograms of unequal length, whose peaks shift:
    aoadmm fit runs/ --model parafac2 --rank 4 --non-negative
  A Tucker model, with a rank for each mode:
    aoadmm fit indian-pines --model tucker --rank 20,20,10
  Two data sets of the same samples:
    aoadmm fit --rank 3 --non-negative --block eem scans/ --scatter auto \\
        --block rna counts.csv --loss kl --weight 0.5"""

_RANK_EXAMPLES = """examples:
  aoadmm rank amino.mat --ranks 1-6 --non-negative
  aoadmm rank sales.csv --modes shop,item,week --value sold \\
      --ranks 2,4,8 --out results"""

_SCORE_EXAMPLES = """The samples are given raw, and get the steps that the model's own data got.
A --blank or --raman stands in for the model's. If the model's data had an
--absorbance, so must these. With --interpolate, they are put on the model's grid.

examples:
  aoadmm score results/model.npz new/ > scores.csv
  aoadmm score results/model.npz a.csv b.csv --blank water.csv --out results
  aoadmm score coupled/model.npz --block rna new_counts.csv"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """The usage is a screen long, and would bury the cause."""
        self.exit(2, f"aoadmm: error: {message} (see {self.prog} --help)\n")


def _number(kind: type, least: float) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not value >= least:
            wanted = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"must be {wanted} of {least} or more, not {text!r}")
        return value

    return parse


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for piece in text.replace(",", " ").split() or [""]:
        match = re.fullmatch(r"([0-9]+)(?:(?:-|:|\.\.)([0-9]+))?", piece)
        low, high = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= low <= high < low + MOST_RANKS:
            raise argparse.ArgumentTypeError(
                f"must be ranks of 1 or more, as in 1-6 or 2,4,8, not {text!r}"
            )
        ranks += range(low, high + 1)
    return ranks


def _rank(text: str) -> int | tuple[int, ...]:
    ranks = tuple(map(_number(int, 1), re.split("[,x×]", text.strip("()[]"))))
    return ranks if len(ranks) > 1 else ranks[0]


def _components(text: str) -> list[int]:
    return list(map(_number(int, 0), text.split(",")))


def _scatter(text: str) -> Any:
    def width(piece: str) -> Any:
        sides = tuple(map(float, piece.split(":")))
        return sides if len(sides) > 1 else sides[0]

    try:
        pairs = [piece.split("=") for piece in text.split(",")]
        widths = {name.strip(): width(w) for name, w in pairs} if "=" in text else None
        scatter = widths or (text if text == "auto" else float(text))
        given_bands(scatter)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be auto, a half-width in nm, or as in rayleigh1=10:20,raman1=8 for some of "
            f"{', '.join(RIDGES)}, not {text!r}"
        ) from None
    return scatter


def _raman(text: str) -> bool | float:
    with contextlib.suppress(ValueError):
        if text == "blank" or 0 < float(text) < math.inf:
            return text == "blank" or float(text)
    raise argparse.ArgumentTypeError(f"must be blank, or the Raman peak's area, not {text!r}")


def _terms() -> str:
    def wrapped(title: str, names: list[str]) -> str:
        return f"{title}:\n" + textwrap.indent(textwrap.fill("  ".join(names), 76), "  ")

    return f"{wrapped('constraints', usages(CONSTRAINTS))}\n\n{wrapped('losses', usages(LOSSES))}"


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        metavar="INPUT",
        help="a .npy, .npz, .mat, .tns, .mtx, CSV, TSV, xlsx, Parquet, netCDF, HDF5, AnnData "
        "or Zarr file; a fluorimeter's export; 10x counts; a folder or a list of matrices; "
        "or the bundled indian-pines or kinetic",
    )


def _add_model(parser: argparse.ArgumentParser, group: Any) -> None:
    _add_input(parser)
    add = group.add_argument
    help_ = (
        "parafac2 gives each matrix its own rows, tucker has a core, and coupled fits inputs that "
        "share modes; default: cp"
    )
    add("--model", dest="kind", type=str.lower, choices=sorted(FAMILIES), help=help_)
    add("--non-negative", action="store_true", help="keep every factor at 0 or more")
    add(
        "--constraint",
        action="append",
        default=[],
        metavar="[MODE=]NAME[:ARGS]",
        help="a constraint from the list below, on every mode or on those given by name or by "
        "number from 0, as in 1,2=smooth:0.1; repeat it for several",
    )
    add("--loss", default="least_squares", metavar="NAME[:ARGS]", help="default: least_squares")
    add(
        "--mask",
        metavar="FILE",
        help="1 where observed, 0 where not; or an array or column of INPUT",
    )
    add(
        "--entry-weights",
        metavar="FILE",
        help="each entry's weight; or an array or column of INPUT",
    )
    _add_blocks(parser)


def _add_blocks(parser: argparse.ArgumentParser, fitting: bool = True) -> None:
    add = parser.add_argument_group("coupled inputs").add_argument
    help_ = (
        "begin one input: its name, its files, and then its own flags for reading, preparing, "
        "the loss and the mask. Without it, each INPUT is a block named after its file"
    )
    add("--block", metavar="NAME INPUT", help=help_)
    if fitting:
        help_ = "multiplies the block's loss; default: 1"
        add("--weight", type=_number(float, 0), default=1.0, metavar="W", help=help_)
        help_ = "the components that the block uses, from 0; default: all"
        add("--components", type=_components, metavar="0,2", help=help_)


def _add_corrections(group: Any) -> None:
    add = group.add_argument
    help_ = "subtract this scan, this sample of INPUT, or from each scan the file that ends so"
    add("--blank", metavar="FILE|LABEL|ENDING", help=help_)
    help_ = "correct the inner-filter effect, from a table, or from the files that end as ABS.dat"
    add("--absorbance", metavar="FILE|ENDING", help=help_)
    add("--path-length", type=_number(float, 0), metavar="CM", help="the absorbance's; default: 1")
    help_ = "convert to Raman units, by the blank's Raman peak or by this area"
    add("--raman", type=_raman, metavar="blank|AREA", help=help_)
    add("--dilution", type=_number(float, 0), metavar="FACTOR", help="multiply the samples by this")
    help_ = "a table with the column sample, and some of blank, raman and dilution"
    add("--sample-sheet", metavar="FILE", help=help_)


def _add_preparation(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("before the fit, in this order (the model remembers these)")
    add = group.add_argument
    help_ = "keep only these labels or ranges, as in emission=300:550; repeat it for other modes"
    add("--keep", action="append", metavar="MODE=LABELS", help=help_)
    add("--drop", action="append", metavar="MODE=LABELS", help="as in sample=s3,s7")
    _add_corrections(group)
    help_ = (
        "mark Rayleigh and Raman scatter as missing: with the widths that the data shows, "
        "with one half-width, or as in rayleigh1=10:20,raman1=8"
    )
    add("--scatter", type=_scatter, metavar="auto|NM", help=help_)
    add("--center", "--centre", metavar="MODE", help="subtract the mean across this mode")
    add("--scale", metavar="MODE", help="give each slice of this mode a root mean square of 1")
    add = parser.add_argument_group("after the fit").add_argument
    help_ = "split-half analysis, outliers and standard errors"
    add("--validate", action="store_true", help=help_)
    help_ = (
        "name each component's nearest columns in this table; by default its labels tell the mode"
    )
    add("--references", action="append", default=[], metavar="[MODE=]FILE", help=help_)
    add("--samples", metavar="MODE", help=_SAMPLES_HELP)
    help_ = "draw maps over these two modes, or of unfolded pixels as in 145x145; default: by name"
    add("--image", metavar="DOWN,ACROSS|ROWSxCOLUMNS", help=help_)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to read").add_argument
    add("--variable", metavar="NAME", help="the array; default: the one of the highest order")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add(
        "--modes",
        metavar="A,B,C",
        help="the columns of a long table that are the modes; for other input, names for them",
    )
    help_ = "new names for the modes of any input; blocks share the modes of one name"
    add("--mode-names", metavar="A,B,C", help=help_)
    help_ = "merge these two modes into one, as the rows and columns of an image into its pixels"
    add("--unfold", metavar="A,B", help=help_)
    add("--value", metavar="COLUMN", help="a long table's values; default: count the rows")
    add(
        "--unlisted",
        choices=CHOICES["unlisted"],
        help="what the entries that a long table or a sparse file leaves out are; default: zero",
    )
    add(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help="leave the array on disk; default: if it needs over a fifth of the memory",
    )
    add(
        "--missing",
        action="append",
        metavar="MARKS",
        help="more marks of a missing value, as in 'n.d.,<*' or -999; * matches any text",
    )
    add(
        "--totals",
        choices=CHOICES["totals"],
        help="labels such as Total, Mean and SD; default: skip those that the values bear out",
    )
    add(
        "--interpolate",
        action=argparse.BooleanOptionalAction,
        help="put matrices with different numeric labels on one grid, or keep every label; "
        "default: merge labels that nearly agree, and refuse other grids",
    )
    add = parser.add_argument_group("how it is written (found from the file if clear)").add_argument
    add("--format", help=", ".join(SUFFIXES))
    add("--encoding", help="such as utf-8, cp1252 or shift_jis")
    add("--delimiter", metavar="CHAR", help="one character, or tab or space")
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=CHOICES["dates"], help="how to read labels such as 01/02/2024")
    add("--header", type=_number(int, 0), metavar="LINE", help="the header's line; 0 for none")
    add("--labels", choices=CHOICES["labels"], help="which of a matrix's axes have labels")
    add("--header-rows", type=_number(int, 1), metavar="N", help="the rows of a matrix's header")
    add("--label-columns", metavar="N|A,B", help="a matrix's columns of labels: a count, or names")
    add("--duplicates", choices=CHOICES["duplicates"], help="how to merge entries at one position")
    add("--blanks", choices=CHOICES["blanks"], help="what to do with a row that lacks a label")
    add("--index-base", type=int, choices=CHOICES["index_base"], help="where .tns indices start")


def _add_search(parser: argparse.ArgumentParser, starts: int, tol: str) -> Any:
    group = parser.add_argument_group("the search")
    add, whole, real = group.add_argument, _number(int, 0), _number(float, 0)
    help_ = f"starts, of which the best is kept; default: {starts}"
    add("--n-init", type=_number(int, 1), default=starts, metavar="N", help=help_)
    add("--seed", type=whole, default=0, metavar="N", help="for the random starts; default: 0")
    add(
        "--max-iter",
        type=whole,
        metavar="N",
        help="the most sweeps of a start; default: 500, or 2000 for PARAFAC2",
    )
    add("--max-time", type=real, metavar="SECONDS", help="the most time for a fit")
    add("--tol", type=real, help=f"stop at this relative gain a sweep; default: {tol}")
    add("--solver", choices=("tuned", "paper"), help="paper turns every acceleration off")
    add("--backend", choices=("numpy", "torch", "pytorch", "jax"), default="numpy")
    add("--device", help="for torch and jax: cpu, cuda, cuda:1, mps and so on")
    add("--dtype", choices=("float32", "float64"), help="default: the file's; float64 for integers")
    return group


def _add_output(parser: argparse.ArgumentParser, files: str, by_default: bool = True) -> None:
    group = parser.add_argument_group("the results")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    default = "; default: a new folder in aoadmm-results, unless --json is given" * by_default
    either("--out", type=Path, metavar="DIR", help=f"write {files} there{default}")
    if by_default:
        either("--no-save", action="store_true", help="write no files")
    add("--force", action="store_true", help="replace earlier results in that folder")
    add("--json", action="store_true", help="print only JSON on standard output")
    add("--quiet", "-q", action="store_true", help="show no progress and no notes, only warnings")


def _command(commands: Any, name: str, summary: str, examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary.capitalize() + ".",
        usage=f"aoadmm {name} INPUT {'--rank N' if name == 'fit' else '[--ranks LIST]'} [options]",
        epilog=f"{_terms()}\n\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or each new flag could break someone's script
    )


def _add_fit(commands: Any) -> None:
    parser = _command(commands, "fit", "find the components of a matrix or tensor", _FIT_EXAMPLES)
    model = parser.add_argument_group("the model")
    either = model.add_mutually_exclusive_group().add_argument
    help_ = "how many components; for Tucker, the rank of each mode, as in 20,20,10"
    either("--rank", "-r", type=_rank, metavar="N", help=help_)
    help_ = "for Tucker, in place of --rank: choose small ranks that reach this error"
    either("--relative-error", type=_number(float, 0), metavar="SHARE", help=help_)
    _add_model(parser, model)
    _add_preparation(parser)
    _add_reading(parser)
    add = _add_search(parser, 1, "1e-6").add_argument
    add("--init", metavar="START", help="auto, random, svd, or an earlier model.npz")
    add("--fixed-modes", metavar="A,B", help="modes that keep their factors from --init MODEL")
    add("--checkpoint", type=Path, metavar="FILE", help="save here often, and resume from here")
    _add_output(parser, "model.npz, a CSV for each mode and report.html")


def _add_rank(commands: Any) -> None:
    parser = _command(commands, "rank", "try several ranks, and recommend one", _RANK_EXAMPLES)
    model = parser.add_argument_group("the model")
    model.add_argument(
        "--ranks", type=_ranks, nargs="+", metavar="LIST", help="as in 2,4,8; default: 1-6"
    )
    _add_model(parser, model)
    _add_preparation(parser)
    _add_reading(parser)
    add = _add_search(parser, 5, "1e-4").add_argument
    add("--init", choices=("auto", "random", "svd"), help="the first start of each rank")
    help_ = "the share of entries set aside to test on; default: 0.1"
    add("--held-out", type=_number(float, 0), default=0.1, metavar="SHARE", help=help_)
    _add_output(parser, "ranks.csv, and what fit writes for the recommended rank,")


def _add_score(commands: Any) -> None:
    summary = "score new samples on the components of a saved model"
    parser = commands.add_parser(
        "score",
        help=summary,
        description=summary.capitalize() + ".",
        usage="aoadmm score MODEL INPUT [options]",
        epilog=_SCORE_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL", help="a model.npz from aoadmm fit or rank")
    _add_input(parser)
    group = parser.add_argument_group("the new samples")
    group.add_argument("--samples", metavar="MODE", help=_SAMPLES_HELP)
    _add_corrections(group)
    _add_blocks(parser, fitting=False)
    parser.set_defaults(kind=None)
    _add_reading(parser)
    _add_output(parser, "scores.csv, which otherwise goes to standard output,", by_default=False)


def version() -> str:
    try:
        return importlib.metadata.version("aoadmm")
    except importlib.metadata.PackageNotFoundError:  # run from a checkout
        return "(not installed)"


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="aoadmm",
        description="Constrained factorization of your files: NMF, CP/PARAFAC, PARAFAC2, Tucker\n"
        "and coupled models.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"aoadmm {version()}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", prog="aoadmm")
    _add_fit(commands)
    _add_rank(commands)
    _add_score(commands)
    return parser
