"""Measurements against references: python -m benchmarks NAME --json. They are run by hand, not by the tests."""
