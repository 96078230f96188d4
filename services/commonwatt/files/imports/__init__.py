"""Meter exports and price files, brought into one form or into a case."""
