"""Inputs to pack."""
