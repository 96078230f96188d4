"""The network operator's service: checks schedules and buys flexibility."""
