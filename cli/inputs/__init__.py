"""Files that the commands read: starts, and keys."""
