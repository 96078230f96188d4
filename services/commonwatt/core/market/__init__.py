"""Negotiation, auction and settlement."""
