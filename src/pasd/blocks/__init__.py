"""The tensor as slabs, and the ways to run a function over all of them."""
