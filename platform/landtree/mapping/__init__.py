"""Prediction over whole scenes."""
