"""A model for each block of a slice, dense or sparse."""
