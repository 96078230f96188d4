"""Simulated devices, and the gateway that brings readings into the log."""
