"""Filling gaps and removing noise."""
