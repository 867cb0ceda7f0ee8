"""A model for each block of each slice, with a task for each region of whole blocks."""
