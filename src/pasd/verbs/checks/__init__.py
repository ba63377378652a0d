"""The checks on what a caller passes to the verbs."""
