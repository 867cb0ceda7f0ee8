"""The commands and their flags."""

from __future__ import annotations

import argparse
import json
import re
import sys
from importlib.metadata import version
from typing import Any, NoReturn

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


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[int]:
    return list(map(int, names(text)))


def configs(text: str) -> list[tuple[int, ...]]:
    return [tuple(map(int, config.lower().split("x"))) for config in names(text)]


def number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def criterion(text: str) -> str | float:
    return text if text.isalpha() else float(text)


def lengths(text: str) -> dict[str, int]:
    return {dim: int(size) for dim, _, size in (pair.partition("=") for pair in names(text))}


def selection(text: str) -> dict[str, slice | int]:
    found: dict[str, slice | int] = {}
    for dim, _, key in (pair.partition("=") for pair in names(text)):
        ends = [int(end) if end.strip() else None for end in key.split(":")]
        found[dim] = slice(*ends) if ":" in key else int(key)
        if len(ends) == 3 and ends[2] == 0:
            raise ValueError("a step of zero")
    return found


def blocks(text: str) -> str | dict[str, int]:
    return text if text == "auto" else lengths(text)


def _one_bound(text: str) -> Any:
    """A number, or one for each step of a dimension, as in level:0.1:0.2:0.5."""
    dim, *numbers = text.split(":")
    if not numbers:
        return float(text)
    import xarray as xr

    return xr.DataArray(list(map(float, numbers)), dims=dim)


def bound(text: str) -> Any:
    if "=" not in text:
        return _one_bound(text)
    pairs = (pair.partition("=") for pair in names(text))
    return {name: _one_bound(value) for name, _, value in pairs}


def region(text: str) -> str | dict[str, slice]:
    if text == "auto":
        return text
    return {
        dim: key if isinstance(key, slice) else slice(key, key + 1 or None)
        for dim, key in selection(text).items()
    }


def values(text: str) -> list[float]:
    return [int(name) if name.lstrip("-").isdigit() else float(name) for name in names(text)]


def options(text: str) -> dict[str, Any]:
    if text.lstrip().startswith("{"):
        try:
            return dict(json.loads(text))
        except ValueError as error:  # argparse would print the text, which may hold secrets
            raise argparse.ArgumentTypeError(f"it is not JSON: {error}") from None
    return {key: switch(value) for key, _, value in (pair.partition("=") for pair in names(text))}


def switch(text: str) -> str | bool:
    return {"true": True, "false": False}.get(text.lower(), text)


FIT_FLAGS: dict[str, dict[str, Any]] = {
    "--n-terms": {"type": int, "help": "search for this many terms"},
    "--budget": {
        "type": number,
        "help": "parameters for each slice, or below 1 a share of its size",
    },
    "--rel-error": {"type": float, "help": "RMSE / standard deviation to reach"},
    "--rmse": {"type": float, "help": "RMSE to reach, in the data's units"},
    "--sparse": {"action": "store_true", "help": "a sparse model: small and quick"},
    "--explained": {"type": float, "help": "share of the variance to explain"},
    "--configs": {"type": configs, "help": "known configurations, as in 16x32,16x32,8x8"},
    "--block": {"type": blocks, "help": "a model for each block: auto, or as in y=256,x=256"},
    "--solver": {
        "choices": ("auto", "svd_compressed", "subspace"),
        "help": "for the leading components in chunks",
    },
    "--stop": {
        "choices": ("noise", "criterion", "storage"),
        "help": "stopping rule (default: noise)",
    },
    "--max-terms": {"type": int, "help": "ceiling on terms"},
    "--max-params": {"type": int, "help": "ceiling on parameters, and the capacity for each slice"},
    "--criterion": {"type": criterion, "help": "bic, aic, mse or a penalty"},
    "--search": {"choices": ("fast", "exhaustive")},
    "--candidates": {"type": configs, "help": "search these configurations only"},
    "--refine": {"type": switch, "metavar": "{end,each,false}", "help": "when to backfit"},
    "--center": {"action": "store_true", "help": "take each slice's mean out first"},
    "--center-dims": {"type": names, "help": "take out the mean along these, as in time"},
    "--pad": {"type": switch, "metavar": "{auto,false}", "help": "extend awkward sizes"},
    "--weights": {
        "metavar": "VAR",
        "help": "a variable of the input that weights the squared error",
    },
    "--tol": {"type": float, "help": "backfitting's tolerance"},
    "--max-sweeps": {"type": int, "help": "ceiling on backfitting sweeps"},
    "--n-starts": {"type": int, "help": "backfitting restarts"},
    "--out-of-core": {
        "type": switch,
        "nargs": "?",
        "const": True,
        "metavar": "{auto,true,false}",
        "help": "fit a slice in chunks",
    },
    "--max-factor-size": {"type": int, "help": "leave out configurations with larger factors"},
    "--checkpoint": {"metavar": "FOLDER", "help": "keep the work so far, and resume from it"},
    "--seed": {"type": int},
    "--append-dim": {"metavar": "DIM", "help": "add to the model in OUTPUT along this dimension"},
}
COMPRESS_FLAGS: dict[str, dict[str, Any]] = {
    "--rel-error": {
        "type": bound,
        "help": "most RMSE / standard deviation: 0.01, or u=0.01,v=0.02",
    },
    "--rmse": {"type": bound, "help": "most RMSE in the data's units, in the same forms"},
    "--max-error": {
        "type": bound,
        "help": "most error in any cell; 0 is lossless. Any target may vary: q=level:0.1:0.2:0.5",
    },
    "--pointwise-error": {"type": bound, "help": "most error in any cell, as a share of its value"},
    "--keep-values": {
        "type": values,
        "action": "extend",
        "help": "values that stay exact, as in 0",
    },
    "--block": {"type": lengths, "help": "lengths of a chunk, as in time=120"},
    "--append-dim": {"metavar": "DIM", "help": "add to an existing archive along this dimension"},
    "--region": {"type": region, "help": "replace cells of an archive: auto, or as in time=8:12"},
    "--add": {"action": "store_true", "help": "add variables to an archive"},
    "--dry-run": {"action": "store_true", "help": "estimate the size from a sample; write nothing"},
}
CHECK_FLAGS: dict[str, dict[str, Any]] = {
    "--assess": {"action": "store_true", "help": "also give the least variance and power kept"},
}
WINDOW_FLAGS: dict[str, dict[str, Any]] = {
    "--isel": {"type": selection, "help": "write only a part, as in time=3,y=0:4096:16"},
}
RECONSTRUCT_FLAGS: dict[str, dict[str, Any]] = {
    **WINDOW_FLAGS,
    "--n-terms": {"type": int, "help": "use only the first terms"},
    "--terms": {"type": numbers, "help": "use only these terms, as in 0,2"},
    "--no-mask": {"dest": "mask", "action": "store_false", "help": "do not put missing cells back"},
}
DATA = (
    "Zarr, netCDF or a quoted glob of them, .npy, an image, a folder of images, "
    "or any file that xarray opens"
)
WRITABLE = ".zarr, .nc, .npy, .png, .jpg, .tif, or no suffix for a folder of images"
#: For each command: what it does, its input, its output, and its own flags.
COMMANDS = {
    "fit": (
        "fit a model to each slice",
        DATA,
        ".zarr or .nc; leave it out to just see the size and error",
        FIT_FLAGS,
    ),
    "reconstruct": ("turn a model back into data", "a model", WRITABLE, RECONSTRUCT_FLAGS),
    "compress": (
        "write an archive with a guaranteed error",
        DATA,
        "a name ending in .zarr, or a URL",
        COMPRESS_FLAGS,
    ),
    "decompress": ("turn an archive back into data", "an archive", WRITABLE, WINDOW_FLAGS),
    "check": ("compare an archive with its source", DATA, "the archive", CHECK_FLAGS),
    "info": ("describe data, a model or an archive", "any of these", None, {}),
}


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xr-hkopa", description="Hybrid Kronecker product approximation.")
    parser.set_defaults(**dict.fromkeys(["input", "output", "engine", "scheduler", "workers"]))
    parser.set_defaults(**dict.fromkeys(["storage_options", "input_options", "output_options"]))
    parser.add_argument("--version", action="version", version=version("xr-hkopa"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, source, target, flags) in COMMANDS.items():
        # An abbreviation that works today could be ambiguous once a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("input", metavar="INPUT", help=source)
        command.add_argument(
            "--json", action="store_true", help="print the result as one JSON object"
        )
        sides = {"storage": "for a URL: JSON, or as in anon=true,profile=work"}
        if name in ("compress", "check"):
            sides |= {
                "input": "the same, for INPUT alone",
                "output": "the same, for the archive alone",
            }
        for side, text in sides.items():
            command.add_argument(f"--{side}-options", type=options, metavar="OPTIONS", help=text)
        if source == DATA or target is None:
            command.add_argument("--engine", help="read INPUT with this engine of xarray's")
        if target is None:
            continue
        if name == "check":
            command.add_argument("output", metavar="ARCHIVE", help=target)
        else:
            optional = "?" if name == "fit" else None
            command.add_argument("output", metavar="OUTPUT", nargs=optional, help=target)
            command.add_argument(
                "--overwrite", action="store_true", help="replace OUTPUT if it exists"
            )
        command.add_argument(
            "--var", type=names, action="extend", help="variables to take (default: all)"
        )
        if name in ("fit", "compress"):
            command.add_argument(
                "--dims", type=names, help="dimensions fitted together (default: the last two)"
            )
        if source == DATA:
            command.add_argument(
                "--fill-value",
                type=values,
                action="extend",
                help="further values that mark missing cells",
            )
            command.add_argument(
                "--accept-loss",
                type=names,
                action="extend",
                default=[],
                metavar="NAMES",
                help="attributes, tags and files that need not be kept, as in history,*.txt",
            )
        for flag, settings in flags.items():
            command.add_argument(flag, **settings)
        cluster = command.add_mutually_exclusive_group()
        cluster.add_argument("--scheduler", metavar="ADDRESS", help="join this Dask cluster")
        cluster.add_argument(
            "--workers", type=int, metavar="N", help="start a local cluster of N processes"
        )
    purpose = "compile every kernel now, as in a Dockerfile"
    warm = commands.add_parser("warm", help=purpose, description=purpose)
    warm.set_defaults(json=False)
    return parser
