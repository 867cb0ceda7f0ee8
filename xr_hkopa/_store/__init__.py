"""One transaction on a Zarr group, and the archives and models that are written through it."""

#: The group in which a store has our record, its claims, and whatever is staged.
RECORD_GROUP = "hkopa_record"
