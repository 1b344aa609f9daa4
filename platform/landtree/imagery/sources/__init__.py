"""Finding images among files and opening them. Each kind of product has a file with a registered `Source`."""
