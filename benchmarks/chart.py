"""The side-by-side ratios as an SVG bar chart."""

from html import escape

_LEFT, _BARS, _ROW = 250, 330, 54


def draw(rows):
    """Each row is a title, our rate and its text, and the rival's name, rate and text."""
    shapes = []
    for n, (title, ours, our_text, rival, theirs, their_text) in enumerate(rows):
        top, scale = 14 + n * _ROW, _BARS / max(ours, theirs)
        shapes.append(f'<text x="12" y="{top + 23}" font-weight="600">{escape(title)}</text>')
        for y, rate, colour, label in (
            (top, ours, "#1f6feb", f"replicad: {our_text} ({ours / theirs:.1f}×)"),
            (top + 20, theirs, "#8c959f", f"{rival}: {their_text}"),
        ):
            width = rate * scale
            shapes += [
                f'<rect x="{_LEFT}" y="{y}" width="{width:.1f}" height="17" fill="{colour}"/>',
                f'<text x="{_LEFT + width + 6:.1f}" y="{y + 13}">{escape(label)}</text>',
            ]
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="800" height="{len(rows) * _ROW + 14}"'
        ' font-family="sans-serif" font-size="13" fill="#1f2328">\n'
        '<rect width="100%" height="100%" fill="#ffffff"/>\n' + "\n".join(shapes) + "\n</svg>\n"
    )
