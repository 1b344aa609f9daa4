"""Classifying polygons with an object model."""
