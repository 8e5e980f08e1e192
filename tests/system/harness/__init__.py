"""Starts the real programs that the checks need, on loopback and free ports."""
