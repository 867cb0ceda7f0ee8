"""The simulation of Cai, Chen and Xiao (2019), section 4.1: two terms of known configurations."""

import argparse
from pathlib import Path

import numpy as np

import xr_hkopa

LEVELS = (0.0, 0.5, 1.0, 1.5, 2.0)
PARTS = ("λ₁", "λ₂", "A₁", "A₂", "B₁", "B₂")


def unit(array):
    return array / np.linalg.norm(array)


def simulate(size, alpha, sigma0, seed=0):
    """The data, and its two terms. α makes B₁ depend on B₂."""
    rng, small = np.random.default_rng(seed), 2 ** (int(np.log2(size)) // 2)
    a1, b2 = unit(rng.normal(size=(small, small))), unit(rng.normal(size=(size // small // 2,) * 2))
    # Make A₂ orthogonal to every kron(A₁, C), and B₁ to every kron(C, B₂).
    a2 = xr_hkopa.rearrange(rng.normal(size=(2 * small,) * 2), a1.shape)
    a2 = xr_hkopa.unrearrange(unit(a2 - np.outer(a1, a1.ravel() @ a2)), a1.shape, (2 * small,) * 2)
    b1 = xr_hkopa.rearrange(rng.normal(size=(size // small,) * 2), (2, 2))
    b1 = xr_hkopa.unrearrange(
        unit(b1 - np.outer(b1 @ b2.ravel(), b2)), (2, 2), (size // small,) * 2
    )
    b1 = unit(b1 + alpha * np.kron(np.ones((2, 2)), b2))
    y = np.kron(a1, b1) + np.kron(a2, b2) + sigma0 / size * rng.normal(size=(size, size))
    return y, [xr_hkopa.Term(1.0, a1, b1), xr_hkopa.Term(1.0, a2, b2)]


def errors_by_sweep(y, truth, sweeps):
    """A row for each sweep: the residual over the data's norm, then the error in each of PARTS."""

    def distance(u, v):
        return min(np.linalg.norm(u - v), np.linalg.norm(u + v))

    rows = []
    for count in range(1, sweeps + 1):
        model = xr_hkopa.fit(y, configs=[term.config for term in truth], max_sweeps=count, tol=0)
        pairs = list(zip(sorted(model.terms, key=lambda term: term.config), truth, strict=True))
        rows.append(
            [np.linalg.norm(y - model.to_array()) / np.linalg.norm(y)]
            + [abs(ours.scale - true.scale) for ours, true in pairs]
            + [distance(ours.a, true.a) for ours, true in pairs]
            + [distance(ours.b, true.b) for ours, true in pairs]
        )
    return np.array(rows)


def draw(runs, varied, fixed, name, folder):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(layout="constrained")
    parts, axes = plt.subplots(3, 2, figsize=(8, 8), sharex=True, layout="constrained")
    for level, errors in runs.items():
        sweeps = np.arange(1, len(errors) + 1)
        ax.plot(sweeps, errors[:, 0], ".-", label=f"{varied} = {level}")
        for panel, part, column in zip(axes.flat, PARTS, errors[:, 1:].T, strict=True):
            panel.semilogy(sweeps, np.maximum(column, 1e-5), label=f"{varied} = {level}")
            panel.set_ylabel(f"error in {part}")
    ax.set(xlabel="sweep", ylabel="residual / data, in norm", title=fixed)
    parts.supxlabel("sweep")
    parts.suptitle(f"{fixed} (errors below 1e-5 are drawn there)")
    figure.legend(loc="outside right upper")
    parts.legend(*ax.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(folder / f"simulation_fit_by_{name}.png")
    parts.savefig(folder / f"simulation_parts_by_{name}.png")


def main(size, sweeps, folder):
    folder.mkdir(exist_ok=True)
    print("  α   σ₀  residual  expected  sweeps")
    for alpha in LEVELS:
        for sigma0 in LEVELS:
            y, truth = simulate(size, alpha, sigma0)
            model = xr_hkopa.fit(y, configs=[term.config for term in truth])
            residual = np.linalg.norm(y - model.to_array()) / np.linalg.norm(y)
            expected = sigma0 / np.sqrt(2 + sigma0**2)
            print(f"{alpha}  {sigma0}  {residual:8.4f}  {expected:8.4f}  {len(model.sweeps):6}")
    by_alpha = {alpha: errors_by_sweep(*simulate(size, alpha, 1.0), sweeps) for alpha in LEVELS}
    draw(by_alpha, "α", "σ₀ = 1", "alpha", folder)
    by_noise = {sigma0: errors_by_sweep(*simulate(size, 0.5, sigma0), sweeps) for sigma0 in LEVELS}
    draw(by_noise, "σ₀", "α = 0.5", "noise", folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=512, help="a power of two")
    parser.add_argument("--sweeps", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("figures"))
    args = parser.parse_args()
    main(args.size, args.sweeps, args.out)
