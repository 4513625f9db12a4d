"""Packing, opening and serving datasets. Private to pcbr."""

__all__: list[str] = []
