"""The image study of Cai, Chen and Xiao (2019), section 4.2, on scikit-image's camera."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import xr_hkopa

SIGMAS = (0.0, 0.1, 0.2, 0.3)
#: The paper's table is reproduced only with the mean taken out.
AS_IN_THE_PAPER = {"center": True, "refine": False, "search": "exhaustive"}


def first(model, count):
    return xr_hkopa.KroneckerSum(model.terms[:count], model.shape, model.offset)


def print_table(models, images, clean):
    print("Configuration, λ and cumulative percentage of variance")
    print("  k" + "".join(f"{f'σ = {sigma}':>28}" for sigma in SIGMAS))
    for k in range(10):
        steps = [model.history[k] for model in models]
        print(
            f"{k + 1:3}"
            + "".join(f"{s.config!s:>14}{s.scale:7.2f}{100 * s.explained:7.2f}" for s in steps)
        )
    print("  Y" + "".join(f"{100 * clean.var() / image.var():28.2f}" for image in images))


def draw_images(models, path):
    figure, axes = plt.subplots(6, 4, figsize=(8, 13), layout="constrained")
    for column, sigma, model in zip(axes.T, SIGMAS, models, strict=True):
        for count, ax in enumerate(column, 1):
            ax.imshow(first(model, count).to_array(), cmap="gray", vmin=0, vmax=1)
            ax.set(
                xticks=[],
                yticks=[],
                xlabel=f"k = {count}: {first(model, count).n_params:,} parameters",
            )
        column[0].set_title(f"σ = {sigma}")
    figure.savefig(path)


def draw_errors(models, images, clean, path):
    def error(approximation):
        return np.sum((approximation - clean) ** 2) / np.sum(clean**2)

    figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    for ax, sigma, model, image in zip(axes.flat, SIGMAS, models, images, strict=True):
        sums = [first(model, count) for count in range(1, len(model.terms) + 1)]
        points = [(part.n_params, error(part.to_array())) for part in sums]
        u, s, vt = np.linalg.svd(image - image.mean())
        ranks = range(1, model.n_params // sum(image.shape) + 2)
        svd = [
            (k * sum(image.shape) + 1, error(image.mean() + u[:, :k] * s[:k] @ vt[:k]))
            for k in ranks
        ]
        # The random-matrix rule keeps the terms before the first that noise could have given.
        kept = [step.scale > step.threshold for step in model.history]
        count = [*kept, False].index(False)
        print(f"σ = {sigma}: the noise rule stops at {count} terms" + " (the ceiling)" * all(kept))
        ax.plot(*zip(*points, strict=True), "o-", markersize=4, label="hKoPA")
        ax.plot(*zip(*svd, strict=True), "s-", markersize=3, label="SVD")
        ax.plot(*points[max(count, 1) - 1], "k*", markersize=15, label="where the rule stops")
        ax.set(
            title=f"σ = {sigma}",
            xlabel="parameters",
            ylabel="RSE against the clean image",
        )
    axes[0, 0].legend()
    figure.savefig(path)


def main(size, folder):
    folder.mkdir(exist_ok=True)
    clean = skimage.data.camera()[:: 512 // size, :: 512 // size] / 255
    rng = np.random.default_rng(0)
    images = [clean + sigma * rng.normal(size=clean.shape) for sigma in SIGMAS]
    models = [xr_hkopa.fit(image, n_terms=20, **AS_IN_THE_PAPER) for image in images]
    print_table(models, images, clean)
    draw_images(models, folder / "image_fits.png")
    draw_errors(models, images, clean, folder / "image_errors.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, choices=(64, 128, 256, 512))
    parser.add_argument("--out", type=Path, default=Path("figures"))
    args = parser.parse_args()
    main(args.size, args.out)
