"""Scores of a model on labelled chips."""
