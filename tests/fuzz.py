"""Feed our parsers damaged bytes whose checksums are valid.

    NUMBA_BOUNDSCHECK=1 python -m tests.fuzz --seconds 1800

A parser may return numbers or raise ValueError. Anything else is a fault, and so is an index that
Numba's bounds checks catch.
"""

import argparse
import json
import pickle
import time
import warnings
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr
import zarr

import xr_hkopa
from xr_hkopa._codec import chunks, payload
from xr_hkopa._codec.targets import Target
from xr_hkopa._store import record
from xr_hkopa._store.archive import open_archive
from xr_hkopa._store.keys import open_store
from xr_hkopa._xarray.models.layouts.records import read_records, record_of

RELEASED = Path(__file__).parent / "released"
ODD_VALUES = [-1, 0, 1, 7, 2**31, 2**70, 0.5, None, True, "", "../x", "<U9", [], [0], [[1]], {}]


def seeds():
    """Valid inputs of every kind, each with the name of its parser and what that needs."""
    rng = np.random.default_rng(0)
    smooth = rng.normal(size=(6, 20, 24)).cumsum(1).cumsum(2).astype("f4")
    gappy = np.where(rng.random(smooth.shape) < 0.1, np.nan, smooth)
    wave = np.cos(np.add.outer(np.arange(6), np.add.outer(np.arange(20) / 3, np.arange(24) / 5)))
    found = []
    for cells, target in [
        (smooth, Target(rel_error=0.3)),
        (wave, Target(rmse=1e-3)),
        (
            smooth * np.float32(wave[:, :1, :1]) / 99 + np.float32(wave[0] * wave[:, 3:4, 5:6]),
            Target(max_error=0.1),
        ),
        (gappy, Target(max_error=3, valid=(-9, 40))),
        (smooth.clip(0, 5), Target(max_error=0.02)),
        (smooth[0], Target(pointwise_error=0.1)),
        (np.int16(smooth[0] * 9), Target(max_error=3, keep=(0,))),
        (smooth[0], Target(max_error=0)),
        (gappy.round(), Target(max_error=0)),
        (np.round(smooth[0] * 2**12) / 2**12, Target(max_error=0)),
        (np.tile(smooth[0, :3, :7], (9, 9)).astype("c8"), Target(max_error=0)),
    ]:
        found.append(("payload", payload.encode(cells, target)[0], cells.shape, cells.dtype))

    for name in "1-archive1/archive", "2-archive2/archive", "3-archive3/differenced":
        old = open_archive(open_store(RELEASED / f"model{name}.zarr", True))
        entry = old.manifest.variables["wave"]
        _, data = next(old.chunks_of("wave"))
        found.append(("old chunk", data[4:], entry.chunks, np.dtype(entry.dtype)))
    old = (RELEASED / "model3-archive3/codec.zarr/c/0/0/0").read_bytes()
    found.append(("old chunk", old[4:], (3, 23, 24), np.dtype("f4")))

    store, codec = {}, xr_hkopa.Codec(max_error=0.5)
    array = zarr.create_array(store, data=gappy[0], serializer=codec, compressors=None)
    array.oindex[[1, 5], 2:9] = 3
    found.append(("chunk", store["c/0/0"].to_bytes()[4:], array.shape, array.dtype))

    for cells, target in (smooth, {"sparse": True}), (gappy, {"sparse": True}), (smooth, {}):
        model = xr_hkopa.fit(cells, rel_error=0.1, block=cells.shape, **target).blocks[0][1]
        found.append(("record", record_of(model, np.isnan(cells)), cells.shape, None))

    store, data = {}, xr.DataArray(smooth, {"t": range(6)}, ("t", "y", "x"), "v", {"k": (1, b"2")})
    data[:4].hkopa.compress(store, max_error=1)
    data[4:].hkopa.compress(store, append_dim="t")
    found.append(("manifest", {key: data.to_bytes() for key, data in store.items()}, None, None))
    keys = open_store(RELEASED / "model3-archive3/archive.zarr", True)
    found.append(("old manifest", {key: keys.get(key) for key in keys.under()}, None, None))
    return found


def damaged_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        # Headers are short, so the start gets more than its share.
        at = int(rng.integers(min(len(data), rng.choice([60, 10**9])) + 1))
        size = int(rng.integers(1, 12))
        way = rng.integers(6)
        if way < 2:
            data[at : at + 1] = rng.bytes(1)
        elif way == 2:
            data[at : at + size] = bytes([rng.choice([0, 255])]) * size
        elif way == 3:
            data[at : at + size] = rng.bytes(size)
        elif way == 4:
            data[at:] = bytes([rng.choice([0, 255])]) * len(data[at:])
        else:
            data[at : at + size] = rng.bytes(rng.integers(12))
    return bytes(data)


def places_in(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def damage_json(content, rng):
    places = list(places_in(content))
    node, key = places[rng.integers(len(places))]
    if rng.random() < 0.1:
        del node[key]
    else:
        node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]


def damaged_record(store, rng):
    content = json.loads(json.loads(store[record.RECORD])["attributes"]["content"])
    damage_json(content, rng)
    return {record.RECORD: record.sealed(content)}


def damaged_old_root(store, rng):
    root = json.loads(store["zarr.json"])
    content = root["attributes"]["hkopa_archive"]
    version = content.pop("version")
    del content["checksum"]
    damage_json(content, rng)
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    content |= {"version": version, "checksum": zlib.crc32(text.encode())}
    return {"zarr.json": json.dumps(root).encode()}


def read_damaged(parser, data, shape, dtype, rng):
    if parser.endswith("manifest"):
        files = data | (damaged_record if parser == "manifest" else damaged_old_root)(data, rng)
        buffer = zarr.buffer.default_buffer_prototype().buffer
        return xr.load_dataset({k: buffer.from_bytes(v) for k, v in files.items()}, engine="hkopa")
    data = damaged_bytes(data, rng)
    if parser == "payload":
        starts = rng.integers(shape) * (rng.random() < 0.3)
        payload.decode(data, shape, dtype, tuple(map(slice, starts.tolist(), shape)))
    elif parser.endswith("chunk"):
        chunks.decode(zlib.crc32(data).to_bytes(4, "little") + data, shape, dtype, 0)
    else:
        [block] = read_records(data, [tuple(slice(0, size) for size in shape)])
        block.model.to_array()
        block.model[..., 3]


def fuzz(inputs, seconds, rounds, seed):
    rng, outcomes = np.random.default_rng(seed), Counter()
    end = time.monotonic() + seconds
    while time.monotonic() < end and outcomes.total() < rounds:
        parser, *rest = inputs[outcomes.total() % len(inputs)]
        try:
            with warnings.catch_warnings(action="ignore"):
                read_damaged(parser, *rest, rng)
            outcomes[parser, "read"] += 1
        except ValueError as error:
            if str(error.__context__) == "index is out of bounds":  # Numba's own words
                raise
            outcomes[parser, "refused"] += 1
    return outcomes


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("--seconds", type=float, default=np.inf)
    flags.add_argument("--rounds", type=float, default=np.inf)
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--inputs", type=Path, help="a pickle of seeds(), which saves compiling")
    args = flags.parse_args()
    inputs = pickle.loads(args.inputs.read_bytes()) if args.inputs else seeds()
    for outcome, count in sorted(fuzz(inputs, args.seconds, args.rounds, args.seed).items()):
        print(*outcome, count)
