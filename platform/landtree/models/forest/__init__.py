"""The trees that the backbone `forest` feeds: how they are grown, stored and walked."""
