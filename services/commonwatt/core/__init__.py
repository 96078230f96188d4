"""The mechanisms as plain functions on arrays, with no I/O."""
