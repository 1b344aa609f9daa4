"""Chips: planning them, dividing them into splits, storing them and loading them."""
