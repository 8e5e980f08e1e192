"""One module for each suite or tool. judging.py says what a module must have."""
