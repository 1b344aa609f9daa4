"""Tables and HTML pages of runs, sweeps and grids."""
