"""Dense fits to a size or an error."""
