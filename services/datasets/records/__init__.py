"""Packs a table of keys and values: reading it, collecting its records, and placing them."""
