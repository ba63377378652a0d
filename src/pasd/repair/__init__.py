"""Repair of data that is only roughly low-rank: keep believable entries and replace the others."""
