"""The accessors, the layout of a stored model, and the backend for archives."""
