"""The chip store: writing its shards, and reading chips from them."""
