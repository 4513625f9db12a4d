"""Bytes that are stored or sent, and the checks on those that come from outside."""
