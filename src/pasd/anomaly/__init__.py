"""Which slices and entries of a decomposition are anomalous, and how surely. Nothing here draws."""
