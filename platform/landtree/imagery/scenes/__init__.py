"""Opened images: single files, band files and time series."""
