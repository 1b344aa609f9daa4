"""Opened images, and what is done to them whatever their source: cloud masks, georeferencing and time series."""
