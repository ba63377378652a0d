"""The Tucker model of the default method, which `solvers/em` fits.

`model` is what that package sees of it, and `initialise` gives it its first fit: from a sample of a
large tensor (`sampled`), or else by a cheap robust gradient descent (`descent`).
"""

from pasd._moved import register_stand_ins

# The tasks of a lazy result name these, if release 0.2 pickled it.
register_stand_ins(
    __name__,
    {
        "noise": {"Noise": ".em.noise"},
        "regression": {"Posterior": "least_squares"},
        "split": {"by_noise": "model", "by_threshold": ".em.split"},
        "tails": {"Tails": ".em.tails"},
    },
)
