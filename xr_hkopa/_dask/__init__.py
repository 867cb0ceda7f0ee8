"""Running the core: slices in parallel, and one array in many chunks."""
