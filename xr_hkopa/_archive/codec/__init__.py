"""Our blocks as a Zarr 3 codec."""

from .serializer import Codec

__all__ = ["Codec"]
