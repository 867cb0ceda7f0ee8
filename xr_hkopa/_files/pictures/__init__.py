"""PNG, JPEG and TIFF files, GeoTIFF among them."""
