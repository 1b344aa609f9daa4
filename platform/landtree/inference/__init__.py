"""Prediction on new images: maps, tables and polygons."""
