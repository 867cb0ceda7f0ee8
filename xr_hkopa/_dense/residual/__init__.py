"""The data less the terms so far: its spectra, its samples and the updates to it."""
