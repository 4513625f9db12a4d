"""The stubs generated from the pcbr.v1 contract."""
