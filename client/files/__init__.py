"""Files on top of blocks: names, windows and outputs."""
