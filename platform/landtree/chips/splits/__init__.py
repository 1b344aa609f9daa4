"""The train, validation and test splits."""
