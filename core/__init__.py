"""The schemes, the formats and their checks. Private to pcbr; no network and no threads."""

__all__: list[str] = []
