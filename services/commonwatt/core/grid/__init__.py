"""Network, power flow, sensitivities and least flexibility."""
