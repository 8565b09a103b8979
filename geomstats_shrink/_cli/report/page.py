"""The pieces of a self-contained HTML page. All text is escaped here."""

import base64
import math
from collections.abc import Mapping, Sequence
from html import escape
from numbers import Integral
from pathlib import Path
from typing import Any

_MOST_ROWS = 100
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d5d9de; }
dl { display: flex; flex-wrap: wrap; gap: .7rem; }
dl div { flex: 1 1 9rem; background: #f2f4f7; border-radius: 6px; padding: .6rem .9rem; }
dt, figcaption, .small { color: #505a66; font-size: .875rem; }
dd { margin: 0; font-size: 1.4rem; font-weight: 600; }
figure { margin: 1.2rem 0; break-inside: avoid; }
img { max-width: 100%; display: block; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .875rem; }
th, td { padding: .25rem .55rem; text-align: left; border-bottom: 1px solid #e3e6ea; }
th { vertical-align: bottom; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
td.number { white-space: nowrap; }
.note, .warning, .methods, pre { padding: .6rem .9rem; border-radius: 6px; }
.note { background: #e6f0fb; }
.warning, .marked { background: #fff3d6; }
.methods, pre { background: #f2f4f7; }
pre { white-space: pre-wrap; font-size: .8rem; max-height: 12rem; overflow-y: auto; }
"""


def write(path: Path, title: str, parts: Sequence[str]) -> None:
    """Write the page, from pieces that the other functions made."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>",
        *parts,
        "</body>\n</html>\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8", errors="replace")


def section(title: str, *parts: str) -> str:
    """Put a heading over some pieces."""
    return "\n".join([f"<h2>{escape(title)}</h2>", *parts])


def paragraph(text: str, style: str = "text") -> str:
    """Return a paragraph in one of the page's styles."""
    return f'<p class="{style}">{escape(text)}</p>'


def code(text: str) -> str:
    """Return text to be copied."""
    return f"<pre>{escape(text)}</pre>"


def link(path: str, text: str) -> str:
    """Return a sentence, followed by a link to a file beside the page."""
    return f'<p>{escape(text)} <a href="{escape(path)}">{escape(path)}</a></p>'


def headline(figures: Mapping[str, Any]) -> str:
    """Return a row of large numbers, each under its name."""
    items = (
        f"<div><dt>{escape(name)}</dt><dd>{_text(value)}</dd></div>"
        for name, value in figures.items()
    )
    return f"<dl>{''.join(items)}</dl>"


def picture(png: bytes, caption: str) -> str:
    """Return a figure that holds its image."""
    data, brief = base64.b64encode(png).decode(), escape(caption.partition(". ")[0])
    return (
        f'<figure><img src="data:image/png;base64,{data}" alt="{brief}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def table(
    headings: Mapping[str, str],
    rows: Sequence[Mapping[str, Any]],
    rest: str = "summary.json",
    marked: int = 0,
    most: int = _MOST_ROWS,
) -> str:
    """Return the first rows of a table, which is whole in the file ``rest``.

    The first ``marked`` rows are highlighted.
    """
    styles = {k: "text" if isinstance(rows[0][k], str) else "number" for k in headings}
    cells = (f'<th class="{styles[k]}">{escape(v)}</th>' for k, v in headings.items())
    lines = [f'<div class="scroll"><table>\n<tr>{"".join(cells)}</tr>']
    for number, row in enumerate(rows[:most]):
        cells = (f'<td class="{styles[k]}">{_text(row[k])}</td>' for k in headings)
        start = '<tr class="marked">' if number < marked else "<tr>"
        lines.append(f"{start}{''.join(cells)}</tr>")
    lines.append("</table></div>")
    if len(rows) > most:
        lines.append(paragraph(f"{len(rows) - most:,} more rows are in {rest}.", "small"))
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, str):
        return escape(value)
    if math.isnan(value):
        return "n/a"
    if 99.95 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.2e}" if 0 < abs(value) < 0.001 else f"{value:#.3g}"
