"""The paper's greedy search and backfitting, and the fits to a size or an error."""
