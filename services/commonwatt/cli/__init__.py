"""Commands: they wire the services together."""
