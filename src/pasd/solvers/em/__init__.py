"""Robust fitting of a factored model by expectation maximisation, with every choice made by MDL.

An observed entry is  T = L + √v · u.  The low-rank tensor L is any `model.Model`. The variance v
depends on the entry's slices and on |L| (`noise`). The error u has Student's law, or with some
probability a much wider one (`tails`). `loop` fits all three by EM, and `objective` gives the
fit's description length. `driver` proposes starts and ranks, and keeps the shortest.

docs/methods.md has the formulas and their references, and tests/solvers/em/reference.py has them in
plain NumPy.
"""
