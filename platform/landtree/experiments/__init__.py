"""Tracked runs, and the sweeps and grids that are made of them."""
