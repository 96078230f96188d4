"""The negotiation service: keeps the rounds and the deadline."""
