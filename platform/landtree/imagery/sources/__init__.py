"""Finding scenes among files, and each sensor's conventions."""
