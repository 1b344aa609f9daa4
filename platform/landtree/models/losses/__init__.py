"""Targets, and the losses that are computed on them."""
