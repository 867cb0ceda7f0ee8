import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skimage
import xarray as xr

from tests.support import rel_error
from xr_hkopa._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if "```python" in page.read_text()
]


@pytest.mark.parametrize(
    ("script", "arguments", "printed", "figures"),
    [
        ("quickstart", "", r"relative error +0\.0\d+", 1),
        ("paper_simulation", "--size 128 --sweeps 4", r"0\.5 +1\.0 +0\.5[56]", 4),
        ("paper_image", "--size 128", r"stops at", 2),
        ("climate_archive", "", r"largest error 0\.([0-4]|5000)", 0),
        (
            "larger_than_memory",
            "--size 1024 --chunk 256",
            r"found the planted configurations: True",
            0,
        ),
    ],
)
def test_an_example_runs(tmp_path, script, arguments, printed, figures):
    command = [sys.executable, ROOT / "examples" / f"{script}.py", *arguments.split()]
    assert re.search(printed, subprocess.check_output(command, cwd=tmp_path, text=True))
    assert len(list(tmp_path.glob("figures/*.png"))) == figures


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def error_of(found, wanted):
    return float(abs(found - wanted).max())


#: What each page's code must have made, from the names that it leaves behind.
OUTCOMES = {
    "README.md": lambda air, decoded, series, **_: (
        0 < error_of(decoded, air) <= 0.25 and error_of(series, air.mean(air.dims[1:])) < 0.05
    ),
    "sparse.md": lambda air, record, area, index, climatology, period, trend, coarse, longer, **_: (
        error_of(index, air.sel(latitude=slice(40, 60)).weighted(area).mean(air.dims[1:])) < 0.05
        and error_of(climatology, air.groupby(period).mean()) < 0.4
        and error_of(climatology, longer[:-1].groupby(period).mean()) < 1e-3
        and error_of(trend[9, 9], np.polyfit(np.arange(239), air[:, 9, 9], 1)[0]) < 1e-3
        and error_of(coarse.isel(band=0), air[:, :12].weighted(area[:12]).mean("latitude")) < 0.3
        and 0 < error_of(longer, record) < 1
        and longer.shape == record.shape
    ),
    "archives.md": lambda air, archive, plain, older, facts, image, picture, **_: (
        all(0 < error_of(each[air.name], air) <= 0.5 for each in (archive, plain, older))
        and facts["max_error"] <= 0.5
        and 0 < error_of(1.0 * image["0"][:], picture) <= 2
    ),
    "choosing.md": lambda image, structure, smallest, **_: (
        rel_error(smallest.to_array(), image) < rel_error(structure.to_array(), image) < 0.25
    ),
    "cli.md": lambda **_: (
        0 < error_of(*(xr.load_dataset(f)["air_temperature"] for f in ("back.nc", "air.nc"))) <= 0.5
        and rel_error(skimage.io.imread("photo.png"), skimage.data.camera()) < 0.18
    ),
    "clusters.md": lambda picture, window, **_: rel_error(window, picture[100:200, 200:300]) < 0.2,
    "labelled.md": lambda sst, filled, clean, **_: (
        rel_error(filled, sst) < 0.1 and 0 < rel_error(clean, sst) < 0.1
    ),
    "method.md": lambda a, b, xr_hkopa, **_: np.array_equal(
        xr_hkopa.unrearrange(np.outer(a, b), a.shape, (8, 6)), np.kron(a, b)
    ),
    "reading.md": lambda eofs, hybrid, both, restored, pair, picture, tiled, svd, cycle, **_: (
        cycle.terms[0].b.shape == (12,)
        and rel_error(tiled.to_array(), picture) < 0.85 * rel_error(svd.to_array(), picture)
        and hybrid["rel_error"] < 0.7 * eofs["rel_error"]
        and both.sizes == {"term": 3, "time": 54}
        and rel_error(restored["anomaly"], pair["anomaly"]) < 0.8
    ),
    "plots.md": lambda **_: (
        [plt.figure(n).axes[0].has_data() for n in plt.get_fignums()] == [True] * 8
    ),
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_does_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    commands = [
        line
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("xr-hkopa ")
    ]
    for command in commands:
        assert main(shlex.split(command, comments=True)[1:]) == 0, command
    assert OUTCOMES[page.name](**namespace)
    plt.close("all")
