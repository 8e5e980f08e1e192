"""Conversion between Python values and the text that PostgreSQL reads and writes."""
