"""The search for the day's cheapest clusters."""
