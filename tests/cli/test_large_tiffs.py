"""Pages that are read in windows and written in tiles, here with limits that small ones pass."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from xr_hkopa._files.pictures import tiff, tiff_writer

LAYOUTS = {
    "tiles": {"tile": (32, 48), "compression": "zlib"},
    "strips": {"rowsperstrip": 7, "compression": "lzw", "predictor": True},
    "uncompressed": {"byteorder": ">"},
}


@pytest.mark.parametrize("bands", ["grey", "contig", "separate"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_page_comes_back_through_windows(trip, rng, monkeypatch, layout, bands):
    monkeypatch.setattr(tiff, "CHUNK_CELLS", 2**13)
    monkeypatch.setattr(tiff_writer, "WHOLE_BYTES", 2**12)
    shape = {"grey": (150, 170), "contig": (150, 170, 3), "separate": (3, 150, 170)}[bands]
    cells = rng.integers(5000, size=shape, dtype=np.uint16)
    colours = {} if bands == "grey" else {"photometric": "rgb", "planarconfig": bands}
    tifffile.imwrite("in.tif", cells, **LAYOUTS[layout], **colours)
    [array] = tiff.read(Path("in.tif"))[0]
    assert array.npartitions > 2
    trip("in.tif", "out.tif", "--max-error", "0")
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].is_tiled
        np.testing.assert_array_equal(file.asarray(), cells)
