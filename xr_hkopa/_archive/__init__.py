"""Archives: quantised models of blocks of an array, and their layout in Zarr."""
