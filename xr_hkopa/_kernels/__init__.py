"""Compiled inner loops.

A search makes thousands of small products. From NumPy they would hold the GIL for most of the
time, and Dask's threads would take turns. Here a batch of configurations is one call without it.

Docstrings give each array's shape. No kernel checks bounds. Flags are NumPy booleans, or Numba
would compile a kernel again for each constant.
"""
