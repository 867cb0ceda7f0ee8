"""Shapes, tiles, terms and checked inputs: what every other folder builds on."""
