"""The `pasd` command. `app.py` imports nothing heavy, so that `--help` answers at once."""
