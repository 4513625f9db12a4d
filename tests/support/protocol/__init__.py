"""The protocol's vectors, and inputs for its decoders."""
