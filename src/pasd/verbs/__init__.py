"""The public calls: each checks its input once, chooses a solver and builds the result."""
