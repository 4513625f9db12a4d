"""Datasets on disk: packing, opening and checking them."""
