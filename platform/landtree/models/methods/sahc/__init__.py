"""Semantics-aware hierarchical consensus."""
