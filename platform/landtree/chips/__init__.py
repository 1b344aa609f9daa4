"""Windows, splits, the chip store and the feed that reads it."""
