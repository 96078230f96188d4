"""Every published figure. `make bench` runs them all; `make bench ONLY=name` runs some."""
