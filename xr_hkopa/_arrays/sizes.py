"""How much is held at a time: in a sample, in the processor's cache, in a chunk, and in a task."""

#: Cells in a sample that stands in for a block or a chunk. It gives a mean to about 1%.
SAMPLE_CELLS = 2**16
#: Slices in a sample that stands in for a stack.
SAMPLE_SLICES = 3
#: Cells that are worked on together, so that they stay in the processor's cache.
CACHE_CELLS = 2**17
#: The same for products through BLAS, which needs longer rows.
BAND_CELLS = 2**19
#: A task takes about this many cells: enough to dwarf its overhead, and few enough to share out.
TASK_CELLS = 2**20
#: Numbers in a chunk or a large temporary array: enough to dwarf the overhead of a Dask task.
CHUNK_CELLS = 2**22
#: Trials of other tiles, terms or blocks pass over about this many cells in all.
TRIAL_CELLS = 2**23
#: The most passes over a large array for one decomposition, and by default for backfitting.
MOST_PASSES = 5
#: The most numbers that a single task may hold, which suits a worker of 1 GiB.
TASK_NUMBERS = 2**25
#: The most steps of an axis such as time in one tile or default block. A longer run costs more to
#: decompose and to store than it gains. Readers of the model format refuse a longer sparse tile.
LONGEST_RUN = 128
