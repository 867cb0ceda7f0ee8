"""The method on NumPy arrays. Nothing here knows of labels, chunks or stores."""
