"""Pixel grids, footprints and warping."""
