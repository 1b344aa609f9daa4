"""The job file: one schema, and overrides of it."""
