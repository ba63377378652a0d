"""What the verbs need between the checks and the result."""
