"""OME-Zarr, bare Zarr, OME-TIFF, HDF5 and animations, written and read by their own libraries."""

import json
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image, ImageSequence

from xr_hkopa._cli.main import main

STACK = np.random.default_rng(0).poisson(300, (2, 4, 32, 40)).astype("u2")
MODEL = {"by": ("fit", "reconstruct")}


def ome(group, **metadata):
    is_new = group.metadata.zarr_format == 3
    group.attrs.update({"ome": {"version": "0.5", **metadata}} if is_new else metadata)


def pyramid(group, cells, **metadata):
    levels = []
    for k in range(2):
        scale = [{"type": "scale", "scale": [1, 2.0, 0.5 * 2**k, 0.5 * 2**k]}]
        levels.append({"path": str(k), "coordinateTransformations": scale})
        options = {"dimension_names": list("czyx"), "shards": (1, 4, 16, 32)}
        if group.metadata.zarr_format == 2:
            options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        data = cells[..., :: 2**k, :: 2**k]
        group.create_array(str(k), data=data, chunks=(1, 2, 16, 16), **options)
    axes = [{"name": name, "type": "channel" if name == "c" else "space"} for name in "czyx"]
    ome(group, multiscales=[{"axes": axes, "datasets": levels}], **metadata)


def plate(version):
    root = zarr.open_group("in.zarr", mode="w", zarr_format=version)
    ome(root, plate={"wells": [{"path": "A/1"}, {"path": "A/2"}]})
    for well in "A/1", "A/2":
        ome(root.create_group(well), well={"images": [{"path": "0"}]})
        pyramid(root.create_group(f"{well}/0"), STACK, omero={"channels": [{"n": 0}, {"n": 1}]})
    ome(labels := root.create_group("A/1/0/labels"), labels=["cells"])
    pyramid(labels.create_group("cells"), STACK[:1] % 7, **{"image-label": {}})
    root.create_array("table", data=np.random.default_rng(1).random((9, 9)))
    Path("in.zarr/OME").mkdir()
    Path("in.zarr/OME/METADATA.ome.xml").write_text("<OME/>")


def content_of(path):
    if path.suffix == ".xml":
        return path.read_text()
    # Some versions of Zarr write the key even where there is nothing consolidated.
    return {"consolidated_metadata": None} | json.loads(path.read_text())


def files_but_chunks(name):
    found = (p for p in Path(name).rglob("*") if p.is_file() and not p.name.isdigit())
    found = (p for p in found if not p.name.replace(".", "").isdigit())
    return {p.relative_to(name): content_of(p) for p in found}


@pytest.mark.filterwarnings("ignore:Object at OME")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("flags", "by"),
    [(("--max-error", "3", "--dims", "z,y,x"), {}), (("--rmse", "0.5", "--sparse"), MODEL)],
)
def test_a_plate_comes_back_whole_and_its_labels_exactly(trip, capsys, version, flags, by):
    plate(version)
    assert not main(["info", "in.zarr"])
    assert "/A/2/0/1/image: sizes (c: 2, z: 4, y: 16, x: 20)" in capsys.readouterr().out
    trip("in.zarr", "back.zarr", *flags, **by)
    assert files_but_chunks("back.zarr") == files_but_chunks("in.zarr")
    for path, given in zarr.open_group("in.zarr").members(max_depth=None):
        if isinstance(given, zarr.Array):
            error = abs(1.0 * zarr.open_array("back.zarr", path=path)[:] - given[:]).max()
            assert error == 0 if "labels" in path or path == "table" else 0 < error <= 3
    assert by or not main(["check", "in.zarr", "a.zarr"])


def test_a_window_of_a_pyramid_keeps_its_place(trip):
    pyramid(zarr.open_group("in.zarr", mode="w"), STACK, omero={"channels": [{"n": 0}, {"n": 1}]})
    trip("in.zarr", "all.zarr")
    assert not main(["decompress", "a.zarr", "back.zarr", "--isel", "c=1,y=4:20:2"])
    back = zarr.open_group("back.zarr")
    np.testing.assert_array_equal(back["0"][:], zarr.load("all.zarr/0")[1:, :, 4:20:2])
    assert list(back) == ["0"]
    assert back.attrs["ome"]["omero"] == {"channels": [{"n": 1}]}
    [level] = back.attrs["ome"]["multiscales"][0]["datasets"]
    scale, shift = level["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([1, 2, 1, 0.5], [1, 0, 2, 0])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("by", [{}, MODEL])
def test_a_bare_array_is_taken_as_a_npy_file_is(trip, version, by):
    cells = np.where(STACK > 330, 9999, STACK).astype(">u2" if version == 2 else "u2")
    zarr.create_array(
        "in.zarr", data=cells, zarr_format=version, fill_value=9999, attributes={"k": {}}
    )
    trip(
        "in.zarr",
        "back.zarr",
        "--rmse",
        "0.5",
        "--dims",
        "dim_2,dim_3",
        *["--sparse"] * bool(by),
        **by,
    )
    assert files_but_chunks("back.zarr") == files_but_chunks("in.zarr")
    back = zarr.load("back.zarr")
    np.testing.assert_array_equal(back == 9999, cells == 9999)
    assert 0 < np.sqrt(np.mean((1.0 * back - cells) ** 2)) < 0.6
    trip("in.zarr", "back.npy", "--max-error", "0")
    np.testing.assert_array_equal(np.load("back.npy"), cells)


@pytest.mark.parametrize("by", [{}, MODEL])
def test_zarr_2_from_xarray_comes_back_as_zarr_2(trip, air, by):
    air.where(air.lon > 50).drop_attrs().to_zarr("in.zarr", zarr_format=2)
    trip("in.zarr", "back.zarr", "--rmse", "0.1", **by)
    assert zarr.open_group("back.zarr").metadata.zarr_format == 2
    xr.testing.assert_allclose(xr.open_zarr("back.zarr"), xr.open_zarr("in.zarr"), atol=0.6)


def test_an_ome_tiff_has_its_real_axes(trip):
    tifffile.imwrite("in.tif", STACK, ome=True, metadata={"axes": "TZYX"})
    facts = trip("in.tif", "back.tif", "--n-terms", "1", "--dims", "z,y,x", **MODEL)
    assert facts["variables"]["image"]["dims"] == ["z", "y", "x"]
    assert not main(["reconstruct", "a.zarr", "part.tif", "--isel", "t=1,z=1:3,y=::2"])
    np.testing.assert_array_equal(
        tifffile.imread("part.tif"), tifffile.imread("back.tif")[1, 1:3, ::2]
    )


ODD_HDF5 = {
    "'/odd' is of float16": lambda f: f.create_dataset("odd", data=np.ones((4, 4), "f2")),
    "'/odd' is of reference": lambda f: f.create_dataset(
        "odd", data=[f["raw"].ref], dtype=h5py.ref_dtype
    ),
    "'/odd' is of compound": lambda f: f.create_dataset("odd", data=np.ones(4, complex)),
    "'/odd' is a link": lambda f: f.__setitem__("odd", h5py.SoftLink("/raw")),
    "'/twin' is a link": lambda f: f.__setitem__("twin", f["raw"]),
    "'odd' of '/raw' is of boolean": lambda f: f["raw"].attrs.create("odd", True),
    "'odd' of '/' has 2 dimensions": lambda f: f.attrs.create("odd", np.eye(3)),
    "'CLASS' of '/raw'": lambda f: f["raw"].attrs.create("CLASS", np.bytes_("IMAGE")),
}


@pytest.mark.parametrize("problem", [None, *ODD_HDF5])
def test_hdf5_is_taken_whole_or_refused_by_name(trip, capsys, problem):
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("raw", data=STACK).attrs.update({"note": "text", "size": [1.5, 2]})
        if problem:
            ODD_HDF5[problem](file)
    if problem:
        assert main(["compress", "in.h5", "a.zarr", "--max-error", "1"]) == 1
        assert problem in capsys.readouterr().err
        return
    trip("in.h5", "back.nc")
    with h5py.File("back.nc") as back:
        assert abs(1.0 * back["raw"][:] - STACK).max() <= 1
        assert list(back["raw"].attrs["size"]) == [1.5, 2]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("bands", [1, 3, 4])
def test_an_animation_keeps_its_depth_its_repeated_frames_and_its_alpha(trip, dtype, bands):
    frames = np.random.default_rng(0).integers(
        np.iinfo(dtype).max, size=(2, 9, 8, bands), dtype=dtype
    )
    frames = np.repeat(frames, 2, axis=0)
    Path("in.png").write_bytes(imagecodecs.apng_encode(frames, delay=70))
    trip("in.png", "back.png", "--max-error", "9")
    back = imagecodecs.apng_decode(Path("back.png").read_bytes()).reshape(frames.shape)
    assert back.dtype == dtype
    assert abs(1.0 * back - frames).max() <= 9
    np.testing.assert_array_equal(back[..., 3:], frames[..., 3:])


@pytest.mark.parametrize("options", [{"disposal": 1}, {"blend": 1}, {"default_image": True}])
def test_frames_that_cover_a_part_of_an_animation_look_the_same(trip, options):
    frames = np.full((3, 20, 20, 4), 255, "u1")
    frames[1:, 3:9, 4:8, :2], frames[2, 12:, 12:, 1:3] = 7, 90
    first, *others = map(Image.fromarray, frames)
    first.save("in.png", save_all=True, append_images=others, duration=40, loop=3, **options)
    trip("in.png", "back.png", "--max-error", "0")
    with Image.open("in.png") as given, Image.open("back.png") as back:
        assert (back.n_frames, back.info["loop"]) == (given.n_frames, 3)
        for ours, theirs in zip(*map(ImageSequence.Iterator, (back, given)), strict=True):
            np.testing.assert_array_equal(ours, theirs)
            assert ours.info.get("duration") == theirs.info.get("duration")
