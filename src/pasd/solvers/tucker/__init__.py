"""The Tucker model of the default method, which `solvers/em` fits.

`model` is what that package sees of it, and `initialise` gives it its first fit: from a sample of a
large tensor (`sampled`), or else by a cheap robust gradient descent (`descent`).
"""
