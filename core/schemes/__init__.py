"""The schemes: for a secret block, each server's queries and their decoder."""
