"""Joining models, in memory and in a store."""
