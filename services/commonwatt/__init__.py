"""Commonwatt: a real-time local electricity market."""

__version__ = "0.1.0"
