"""The `pcbr` command: argument parsing and display."""

__all__: list[str] = []
