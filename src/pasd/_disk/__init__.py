"""Safe use of the disk: whole writes, checked reads, and folders that clear up after a kill."""
