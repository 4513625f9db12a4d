"""Reads through a relay that counts the bytes on the wire, or slows them down."""
