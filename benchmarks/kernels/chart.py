"""The chart of docs/performance.md."""

from collections.abc import Sequence

# In pixels: the height of a bar's row, where bars begin, and the length of the longest.
_BAR = 20
_LEFT = 150
_WIDTH = 440


def draw(batches: Sequence[int], scans: dict[str, list[float]]) -> str:
    """An SVG of bars. `scans` holds each back end's time for each size in `batches`."""
    fastest = max(batches[-1] / values[-1] for values in scans.values())
    shapes = []
    top = 30
    for number, batch in enumerate(batches):
        speeds = {label: batch / values[number] for label, values in scans.items()}
        top += _BAR
        shapes.append(f'<text x="10" y="{top + 14}" font-weight="bold">Batch of {batch}</text>')
        for label, speed in speeds.items():
            top += _BAR
            length = _WIDTH * speed / fastest
            colour = "#2b6cb0" if "pcbr" in label else "#999"
            shapes += [
                f'<text x="{_LEFT - 8}" y="{top + 14}" text-anchor="end">{label}</text>',
                f'<rect x="{_LEFT}" y="{top + 3}" width="{length:.0f}" height="14" '
                f'fill="{colour}"/>',
                f'<text x="{_LEFT + length + 6:.0f}" y="{top + 14}">{speed:.1f}</text>',
            ]
        top += _BAR // 2
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{top + 2 * _BAR}" '
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="26" font-size="15">Queries answered in the time of one scan</text>',
        *shapes,
        "</svg>\n",
    ]
    return "\n".join(lines)
