"""Dispatch, cluster search and community coordination."""
