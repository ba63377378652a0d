"""The default method: one statistical model of the tensor, and one score for every choice.

An observed entry is  T = L + √v · t,  or with some probability a gross error. L is a Tucker model
(`model`), the variance v depends on the slices and on |L| (`noise`), and t has Student's law
(`tails`). `em` fits all three by expectation maximisation, with the weighted least squares of
`regression`. The score is the length of a code for the model and the data (`length`). It chooses
the ranks (`growth`, `pruning`), the start and the low-rank modes (`search`), and `doubts` checks
the winner.

`descent` is a much cheaper iteration that is valid when the weights are even. It goes first.

docs/methods.md has the derivation and the references.
"""
