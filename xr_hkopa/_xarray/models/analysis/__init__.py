"""Means, sums and products of a stored model, from its factors."""
