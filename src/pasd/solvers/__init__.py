"""One method per module, each a `Solver` that the loop in `loop.py` drives."""
