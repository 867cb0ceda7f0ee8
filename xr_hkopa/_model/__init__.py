"""A fitted model, and what can be computed from one without the data."""
