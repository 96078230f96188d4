"""The clustering service: turns forecasts into each day's plan."""
