"""A file per method: its head, loss, scores and options."""
