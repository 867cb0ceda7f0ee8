"""Draw the pictures of the manual."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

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


if __name__ == "__main__":
    camera = skimage.data.camera()
    twelve = xr_hkopa.fit(camera, n_terms=12, center=True)
    figures = {
        "comparison": comparison(camera),
        "rearrangement": rearrangement(),
        "terms": twelve.plot.terms()[0].figure,
        "curves": curves(twelve, camera),
    }
    for name, figure in figures.items():
        figure.savefig(IMAGES / f"{name}.png", dpi=90)
