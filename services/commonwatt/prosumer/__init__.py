"""The prosumer host: acts for one member or thousands."""
