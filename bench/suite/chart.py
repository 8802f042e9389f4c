"""Horizontal bars as SVG, one panel per workload."""

from html import escape
from math import isnan

from .report import Results

WIDTH, LABELS, BARS, ROW = 720, 170, 470, 22


def _text(x: float, y: float, content: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(content)}</text>'


def draw(results: Results) -> str:
    shapes, y = [], 0
    for workload, by_name in results.items():
        y += ROW + 8
        shapes.append(
            _text(12, y, f"{workload}: requests a second", 'font-weight="bold"')
        )
        rates = {
            name: each.rate for name, each in by_name.items() if not isnan(each.rate)
        }
        for name, rate in rates.items():
            y += ROW
            length = BARS * rate / max(rates.values())
            colour = "#1f6feb" if name.startswith("Twinspan") else "#afb8c1"
            shapes += [
                _text(LABELS - 8, y, name, 'text-anchor="end"'),
                f'<rect x="{LABELS}" y="{y - 13}" width="{length:.0f}" height="17" fill="{colour}"/>',
                _text(LABELS + length + 6, y, f"{rate:,.0f}"),
            ]
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 16}" '
        'font-family="sans-serif" font-size="13" fill="#24292f">'
    )
    background = '<rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([head, background, *shapes, "</svg>\n"])
