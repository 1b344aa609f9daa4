"""How good the maps of `model: auto` are, beside a random forest that an expert would script."""
