"""Images and labels on disk, and their alignment."""
