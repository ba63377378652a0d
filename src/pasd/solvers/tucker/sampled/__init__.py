"""A large tensor's model from a sample of it, with whole passes only to refine and check it.

This serves plain tensors: low-rank in every mode, with scattered gaps and outliers, and either no
noise or Gaussian noise of one level. Whatever fails a check is solved whole, as if never sampled.
"""
