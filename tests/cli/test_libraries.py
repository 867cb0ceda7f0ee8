"""Where we check or redo a reader's work. If the reader comes to be right, ours should go."""

import io

import imagecodecs
import numpy as np
import xarray as xr
from PIL import Image, ImageSequence

from xr_hkopa._files.decoding import decoded
from xr_hkopa._files.pictures import animation


def test_xarray_rounds_the_large_integers_that_it_masks_and_we_keep_them():
    raw = xr.Dataset({"id": ("x", np.array([2**53 + 1, -1]), {"_FillValue": -1})})
    assert int(xr.decode_cf(raw)["id"][0]) == 2**53
    assert int(decoded(raw)["id"][0]) == 2**53 + 1


def test_xarray_gives_a_missing_date_of_cftime_a_value_and_we_keep_it_missing():
    attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
    raw = xr.Dataset({"onset": ("x", [5.0, np.nan, 7.0], attrs)})
    assert xr.decode_cf(raw)["onset"].notnull().all()
    assert decoded(raw)["onset"].isnull().values.tolist() == [False, True, False]


def test_imagecodecs_misreads_a_frame_that_is_taken_away_and_we_agree_with_pillow(rng):
    frames = [rng.integers(256, size=(20, 30, 3), dtype=np.uint8)]
    for k in range(3):
        frames.append(frames[-1].copy())
        frames[-1][3 + k : 9, 4 : 12 + k] = 40 * k
    first, *others = map(Image.fromarray, frames)
    file = io.BytesIO()
    first.save(file, "PNG", save_all=True, append_images=others, disposal=2)
    shown = np.stack([np.array(each) for each in ImageSequence.Iterator(Image.open(file))])
    assert not np.array_equal(imagecodecs.apng_decode(file.getvalue()), shown)
    assert np.array_equal(animation.decode(file.getvalue()), shown)
