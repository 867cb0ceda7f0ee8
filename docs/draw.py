"""Draw the pictures of the manual."""

import re
from pathlib import Path

import imagecodecs
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import xarray as xr

import xr_hkopa

IMAGES = Path(__file__).with_name("images")


def comparison(image):
    model = xr_hkopa.fit(image, budget=0.05)
    svd = xr_hkopa.fit(image, configs=[(512, 1)] * 13)
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 4.2), layout="constrained")
    axes[0].imshow(image, cmap="gray")
    axes[0].set_title(f"original\n{image.size:,} numbers")
    for ax, name, fitted in (axes[1], "SVD", svd), (axes[2], "hKoPA", model):
        ax.imshow(fitted.to_array(), cmap="gray", vmin=0, vmax=255)
        ax.set_title(f"{name}\n{fitted.n_params:,} numbers, relative error {fitted.rel_error:.2f}")
    for ax in axes:
        ax.set_axis_off()
    return figure


def rearrangement():
    a, b = (
        np.array([[1, 0.5, -0.6], [-1, 0.25, 0.8]]),
        np.array([[1, 0.3], [0.6, -0.4], [0.2, 0.9]]),
    )
    array = np.kron(a, b)
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3.7), layout="constrained")
    for ax, values in (left, array), (right, xr_hkopa.rearrange(array, a.shape)):
        ax.imshow(values, cmap="RdBu_r", vmin=-1.3, vmax=1.3)
        ax.set(xticks=[], yticks=[])
    left.hlines(2.5, -0.5, 5.5, "k")
    left.vlines([1.5, 3.5], -0.5, 5.5, "k")
    right.hlines(np.arange(5) + 0.5, -0.5, 5.5, "k")
    box = {"boxstyle": "round", "facecolor": "white"}
    for k, (i, j) in enumerate(np.ndindex(a.shape)):
        left.text(2 * j + 0.5, 3 * i + 1, f"tile {k + 1}", ha="center", va="center", bbox=box)
    right.set_yticks(range(6), [f"tile {k + 1}" for k in range(6)])
    left.set_title("kron(a, b), configuration (2, 3)")
    right.set_title("rearranged: outer(a, b), of rank one")
    return figure


def curves(model, image):
    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    model.plot.scree(ax=axes[0, 0])
    model.plot.error_curve(image, ax=axes[0, 1])
    model.plot.convergence(ax=axes[1, 0])
    model.plot.criterion_map(image, ax=axes[1, 1])
    return figure


def tutorial():
    page = Path(__file__).with_name("reading.md").read_text()
    plt.close("all")
    exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), {})
    return dict(
        zip(("eofs", "hybrid", "projected"), map(plt.figure, plt.get_fignums()), strict=True)
    )


def error_against_size(image):
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    shares = np.geomspace(0.01, 0.2, 7)
    ways = {
        "SVD": lambda share: {"configs": [(512, 1)] * round(256 * share)},
        "one model": lambda share: {"budget": share},
        'block="auto"': lambda share: {"budget": share, "block": "auto"},
    }
    for label, options in ways.items():
        models = [xr_hkopa.fit(image, **options(share)) for share in shares]
        ax.plot(
            [100 * m.n_params / image.size for m in models],
            [m.rel_error for m in models],
            "o-",
            label=label,
        )
    ax.set(xlabel="parameters, % of the cells", ylabel="relative error", title="camera", ylim=0)
    ax.legend()
    return figure


def bytes_against_error():
    air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    bounds, x = np.geomspace(0.02, 2, 7), air.values
    encoders = {
        "SZ3": lambda bound: len(imagecodecs.sz3_encode(x, mode="abs", abs=bound)),
        "SPERR": lambda bound: len(imagecodecs.sperr_encode(x, mode="pwe", level=bound)),
        "compress": lambda bound: air.hkopa.compress({}, air.dims, max_error=bound).bytes,
    }
    for label, size in encoders.items():
        ax.semilogx(bounds, [size(bound) / 1000 for bound in bounds], "o-", label=label)
    ax.set(xlabel="largest error, K", ylabel="kB", title="240 years of air temperature", ylim=0)
    ax.legend()
    return figure


def seams(image):
    window = np.s_[80:240, 160:320]
    cells = xr_hkopa.fit(image, budget=0.02, sparse=True)[window]
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
    for ax, title, shown in (axes[0], "original", image[window]), (axes[1], "budget=0.02", cells):
        ax.imshow(shown, cmap="gray", vmin=0, vmax=255)
        ax.set_title(title)
    axes[2].imshow(cells - image[window], cmap="RdBu_r", vmin=-30, vmax=30)
    axes[2].set_title("error")
    for ax in axes:
        ax.set_axis_off()
    return figure


def costs():
    """From the table in choosing.md, which the benchmark `overview` prints."""
    page = Path(__file__).with_name("choosing.md").read_text()
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for name, ratio, speed in re.findall(
        r"^\| ([\w ,]+) \| ([\d.]+) \| ([\d.]+) \|", page, re.MULTILINE
    ):
        point = 1 / float(speed), 100 / float(ratio)
        colour, shift = ("C7", 7) if name.isupper() else ("C0", -14)
        ax.loglog(*point, "o", color=colour)
        ax.annotate(name, point, xytext=(0, shift), textcoords="offset points", ha="center")
    ax.set(xlabel="seconds to write one MB", ylabel="stored bytes, % of the data")
    ax.margins(0.3, 0.2)
    return figure


if __name__ == "__main__":
    camera = skimage.data.camera()
    twelve = xr_hkopa.fit(camera, n_terms=12, center=True)
    figures = tutorial() | {
        "seams": seams(camera),
        "costs": costs(),
        "sizes": error_against_size(camera),
        "bytes": bytes_against_error(),
        "blocks": xr_hkopa.fit(camera, budget=0.05, block=(32, 32)).plot.blocks().figure,
        "comparison": comparison(camera),
        "rearrangement": rearrangement(),
        "terms": twelve.plot.terms(3)[0].figure,
        "curves": curves(twelve, camera),
    }
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=90)
