"""The sparse model of one block: its learnt vectors, its rounded entries, and the fit."""
