"""Whole reads on loopback: their speed, their memory and what a server can time."""
