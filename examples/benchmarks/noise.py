"""Denoising against scikit-image. Its methods get the true σ, and their best settings per image."""

import itertools
from functools import partial

import numpy as np
from fields import load, noisy, unit_range
from measure import heading, rmse, row, timed
from skimage import restoration

import xr_hkopa


def peers(sigma):
    wavelets = itertools.product(("db1", "db2", "sym4", "sym8"), ("BayesShrink", "VisuShrink"))
    patches = itertools.product((5, 7, 9), (0.4, 0.6, 0.8))
    return [
        [
            partial(restoration.denoise_wavelet, sigma=sigma, wavelet=w, method=m)
            for w, m in wavelets
        ],
        [
            partial(restoration.denoise_tv_chambolle, weight=k * sigma)
            for k in (0.5, 0.7, 1, 1.4, 2, 3, 4)
        ],
        [
            partial(restoration.denoise_nl_means, sigma=sigma, h=k * sigma, patch_size=n)
            for n, k in patches
        ],
    ]


def main():
    heading(
        "PSNR in dB",
        "field",
        "σ",
        "`denoise`",
        "wavelet",
        "total variation",
        "non-local means",
        "s",
    )
    table = []
    for (name, x), sigma in itertools.product(
        load("camera", "brick", "colorado", "v850"), (0.1, 0.2)
    ):
        clean, y = unit_range(x), noisy(x, sigma)
        ours, seconds = timed(partial(xr_hkopa.denoise, y))
        errors = [rmse(ours, clean), *(min(rmse(f(y), clean) for f in fs) for fs in peers(sigma))]
        table.append(-20 * np.log10(errors))
        row(name, str(sigma), *(f"{psnr:.2f}" for psnr in table[-1]), seconds)
    row("mean", "", *(f"{psnr:.2f}" for psnr in np.mean(table, axis=0)), "")
