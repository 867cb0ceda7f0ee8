"""The lossy payload: Kronecker terms of transformed maps, and corrections to them."""
