"""Label rasters and polygons, and pairing them with images."""
