"""The method of Cai, Chen and Xiao, "Hybrid Kronecker Product Decomposition and Approximation".

The model is the paper's equation (1), ``Y = sum of scale * kron(A, B) + noise``. Read in this
order:

``rearrangement``
    The leading term of one configuration (section 3.1).
``backfitting``
    Least squares for known configurations (section 3.1, figure 2).
``criterion``, ``greedy``, ``stopping``
    The search for unknown configurations (section 3.2, figure 3), and when it ends (section 4.2).
``gram_schmidt``
    The identifiable form of a sum (section 2, figure 1).

The loops see the data only as a ``residual.Residual``, and the user's wishes only as
``rules.Rules``. The quick solvers, in memory and in chunks, are residuals.
"""
