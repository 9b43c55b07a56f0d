"""What the user states, checked once: matrices or equations, bounds, a target, the chain and the uncertainties."""
