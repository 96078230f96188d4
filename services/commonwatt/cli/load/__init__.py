"""The load test: a large simulated market, in as many processes as a deployment would use."""
