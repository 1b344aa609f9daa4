"""`model: auto`: from a fingerprint of the data to the candidates that an ensemble chooses among."""
