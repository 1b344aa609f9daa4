"""Measurements against references. They are run by hand, not by the tests."""
