"""The paper's iterative algorithm, line by line, sharing no code with the package."""

import numpy as np


def rearranged(y, p, q):
    """Row (i, j) is vec of block (i, j)."""
    h, w = y.shape[0] // p, y.shape[1] // q
    return y.reshape(p, h, q, w).swapaxes(1, 2).reshape(p * q, h * w)


def iterative_algorithm(y, n_terms, penalty):
    """Returns (scale, a, b) for each term."""
    rows, columns = y.shape
    configs = [
        (p, q)
        for p in range(1, rows + 1)
        for q in range(1, columns + 1)
        if rows % p == 0 and columns % q == 0 and (p, q) not in ((1, 1), (rows, columns))
    ]
    residual, terms = y, []
    for _ in range(n_terms):
        lowest = np.inf
        for p, q in configs:
            u, s, vt = np.linalg.svd(rearranged(residual, p, q), full_matrices=False)
            a, b = u[:, 0].reshape(p, q), vt[0].reshape(rows // p, columns // q)
            fitted = s[0] * np.kron(a, b)
            rss = np.sum((residual - fitted) ** 2, dtype=float)
            criterion = y.size * np.log(rss / y.size) + penalty * (a.size + b.size)
            if criterion < lowest:
                lowest, best, best_fitted = criterion, (s[0], a, b), fitted
        terms.append(best)
        residual = residual - best_fitted
    return terms
