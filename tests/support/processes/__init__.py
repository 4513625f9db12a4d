"""Real pcbr processes and browsers, on loopback."""
