"""The clock service: opens and ends slots and days."""
