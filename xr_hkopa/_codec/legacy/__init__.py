"""The decoders of archive formats 1 to 3, which nothing writes any more."""
