"""Scores of a model on labelled chips, with their confidence intervals, and calibration."""
