"""A joint Tucker model, fitted to a clipped residual. `solver.py` states the method."""
