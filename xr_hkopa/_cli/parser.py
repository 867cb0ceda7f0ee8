"""The commands and their flags."""

from __future__ import annotations

import argparse
import re
import sys
from importlib.metadata import version
from typing import Any, NoReturn

from .flag_values import (
    blocks,
    bound,
    configs,
    criterion,
    lengths,
    names,
    number,
    numbers,
    options,
    region,
    selection,
    switch,
    values,
)
from .printing import Printer


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """argparse takes a value such as -9e33 for a flag, unless it is joined to its own."""
        joined: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if joined[-1:] in (["--fill-value"], ["--keep-values"]) and re.match(r"-[\d.]", word):
                word = f"{joined.pop()}={word}"
            joined.append(word)
        return super().parse_known_args(joined, namespace)

    def error(self, message: str) -> NoReturn:
        hint = f"see {self.prog} --help"
        if "unrecognized" in message:
            flags = re.findall(r" (--?[A-Za-z][\w-]*)", message)
            if flags:  # what follows a misspelt flag may be a secret
                message = f"unrecognized arguments: {' '.join(flags)}"
            else:
                hint = "put a glob in quotes"
        Printer().complain(f"error: {message}; {hint}")
        self.exit(2)


DATA = (
    "Zarr, netCDF or a quoted glob of them, .npy, an image, a folder of images, "
    "or any file that xarray opens"
)
WRITABLE = ".zarr, .nc, .npy, .png, .jpg, .tif, or no suffix for a folder of images"

ENGINE = "read INPUT with this engine of xarray's"
DIMS = "dimensions fitted together (default: the last two)"


def _add_command(commands: Any, name: str, purpose: str, source: str) -> Any:
    # An abbreviation that works today could be ambiguous once a flag is added.
    command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    command.add_argument("input", metavar="INPUT", help=source)
    command.add_argument("--json", action="store_true", help="print the result as one JSON object")
    _add_options(command, "storage", "for a URL: JSON, or as in anon=true,profile=work")
    return command


def _add_options(command: Any, side: str, text: str) -> None:
    command.add_argument(f"--{side}-options", type=options, metavar="OPTIONS", help=text)


def _add_output(command: Any, target: str, nargs: str | None = None) -> None:
    command.add_argument("output", metavar="OUTPUT", nargs=nargs, help=target)
    command.add_argument("--overwrite", action="store_true", help="replace OUTPUT if it exists")


def _add_work(command: Any) -> None:
    """The flags of every command that computes."""
    command.add_argument(
        "--var", type=names, action="extend", help="variables to take (default: all)"
    )
    add = command.add_mutually_exclusive_group().add_argument
    add("--scheduler", metavar="ADDRESS", help="join this Dask cluster")
    add("--workers", type=int, metavar="N", help="start a local cluster of N processes")


def _add_source(command: Any) -> None:
    """The flags of every command that reads data."""
    add = command.add_argument
    add("--engine", help=ENGINE)
    add("--fill-value", type=values, action="extend", help="further values that mark missing cells")
    lost = "attributes, tags and files that need not be kept, as in history,*.txt"
    add("--accept-loss", type=names, action="extend", default=[], metavar="NAMES", help=lost)
    _add_work(command)


def _add_sides(command: Any) -> None:
    _add_options(command, "input", "the same, for INPUT alone")
    _add_options(command, "output", "the same, for the archive alone")


def _add_writing(command: Any) -> None:
    """The flags of every command that writes data."""
    _add_output(command, WRITABLE)
    _add_work(command)
    command.add_argument(
        "--isel", type=selection, help="write only a part, as in time=3,y=0:4096:16"
    )


def _add_fit(commands: Any) -> None:
    command = _add_command(commands, "fit", "fit a model to each slice", DATA)
    _add_output(command, ".zarr or .nc; leave it out to just see the size and error", "?")
    _add_source(command)
    add = command.add_argument
    add("--dims", type=names, help=DIMS)
    add("--n-terms", type=int, help="search for this many terms")
    add("--budget", type=number, help="parameters for each slice, or below 1 a share of its size")
    add("--rel-error", type=float, help="RMSE / standard deviation to reach")
    add("--rmse", type=float, help="RMSE to reach, in the data's units")
    add("--sparse", action="store_true", help="a sparse model: small and quick")
    add("--explained", type=float, help="share of the variance to explain")
    add("--configs", type=configs, help="known configurations, as in 16x32,16x32,8x8")
    add("--block", type=blocks, help="a model for each block: auto, or as in y=256,x=256")
    solvers = ("auto", "svd_compressed", "subspace")
    add("--solver", choices=solvers, help="for the leading components in chunks")
    add("--stop", choices=("noise", "criterion", "storage"), help="stopping rule (default: noise)")
    add("--max-terms", type=int, help="ceiling on terms")
    add("--max-params", type=int, help="ceiling on parameters, and the capacity for each slice")
    add("--criterion", type=criterion, help="bic, aic, mse or a penalty")
    add("--search", choices=("fast", "exhaustive"))
    add("--candidates", type=configs, help="search these configurations only")
    add("--refine", type=switch, metavar="{end,each,false}", help="when to backfit")
    add("--center", action="store_true", help="take each slice's mean out first")
    add("--center-dims", type=names, help="take out the mean along these, as in time")
    add("--pad", type=switch, metavar="{auto,false}", help="extend awkward sizes")
    add("--weights", metavar="VAR", help="a variable of the input that weights the squared error")
    add("--tol", type=float, help="backfitting's tolerance")
    add("--max-sweeps", type=int, help="ceiling on backfitting sweeps")
    add("--n-starts", type=int, help="backfitting restarts")
    optional = {"nargs": "?", "const": True, "metavar": "{auto,true,false}"}
    add("--out-of-core", type=switch, help="fit a slice in chunks", **optional)
    add("--max-factor-size", type=int, help="leave out configurations with larger factors")
    add("--checkpoint", metavar="FOLDER", help="keep the work so far, and resume from it")
    add("--seed", type=int)
    add("--append-dim", metavar="DIM", help="add to the model in OUTPUT along this dimension")


def _add_reconstruct(commands: Any) -> None:
    command = _add_command(commands, "reconstruct", "turn a model back into data", "a model")
    _add_writing(command)
    add = command.add_argument
    add("--n-terms", type=int, help="use only the first terms")
    add("--terms", type=numbers, help="use only these terms, as in 0,2")
    add("--no-mask", dest="mask", action="store_false", help="do not put missing cells back")


def _add_compress(commands: Any) -> None:
    command = _add_command(commands, "compress", "write an archive with a guaranteed error", DATA)
    _add_sides(command)
    _add_output(command, "a name ending in .zarr, or a URL")
    _add_source(command)
    add = command.add_argument
    add("--dims", type=names, help=DIMS)
    add("--rel-error", type=bound, help="most RMSE / standard deviation: 0.01, or u=0.01,v=0.02")
    add("--rmse", type=bound, help="most RMSE in the data's units, in the same forms")
    varying = "Any target may vary: q=level:0.1:0.2:0.5"
    add("--max-error", type=bound, help=f"most error in any cell; 0 is lossless. {varying}")
    add("--pointwise-error", type=bound, help="most error in any cell, as a share of its value")
    add("--keep-values", type=values, action="extend", help="values that stay exact, as in 0")
    add("--block", type=lengths, help="lengths of a chunk, as in time=120")
    add("--append-dim", metavar="DIM", help="add to an existing archive along this dimension")
    add("--region", type=region, help="replace cells of an archive: auto, or as in time=8:12")
    add("--add", action="store_true", help="add variables to an archive")
    add("--dry-run", action="store_true", help="estimate the size from a sample; write nothing")


def _add_check(commands: Any) -> None:
    command = _add_command(commands, "check", "compare an archive with its source", DATA)
    _add_sides(command)
    _add_source(command)
    add = command.add_argument
    add("output", metavar="ARCHIVE", help="the archive")
    add("--assess", action="store_true", help="also give the least variance and power kept")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xr-hkopa", description="Hybrid Kronecker product approximation.")
    parser.set_defaults(**dict.fromkeys(["input", "output", "engine", "scheduler", "workers"]))
    parser.set_defaults(**dict.fromkeys(["storage_options", "input_options", "output_options"]))
    parser.add_argument("--version", action="version", version=version("xr-hkopa"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_fit(commands)
    _add_reconstruct(commands)
    _add_compress(commands)
    _add_writing(
        _add_command(commands, "decompress", "turn an archive back into data", "an archive")
    )
    _add_check(commands)
    info = _add_command(commands, "info", "describe data, a model or an archive", "any of these")
    info.add_argument("--engine", help=ENGINE)
    purpose = "compile every kernel now, as in a Dockerfile"
    commands.add_parser("warm", help=purpose, description=purpose).set_defaults(json=False)
    return parser
