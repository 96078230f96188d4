"""Planner workers: solve dispatch problems from a work queue."""
