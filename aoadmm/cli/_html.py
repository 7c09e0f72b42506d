"""The pieces that the sections of a report are made of. Every text is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape


def figures(charts: Iterable[tuple[str, str]], style: str = "charts") -> str:
    shown = (f"<figure><figcaption>{escape(c)}</figcaption>{svg}</figure>" for c, svg in charts)
    return f'<div class="{style}">{"".join(shown)}</div>'


def folded(parts: Sequence[str], shown: int, summary: str) -> str:
    """Return the first parts, and the others behind a line that opens them."""
    rest = "\n".join(parts[shown:])
    more = f"<details><summary>{escape(summary)}</summary>{rest}</details>" if rest else ""
    return "\n".join([*parts[:shown], more])


def items(texts: Iterable[str], style: str) -> str:
    listed = "".join(f"<li>{escape(text)}</li>" for text in texts)
    return f'<ul class="{style}">{listed}</ul>' if listed else ""


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return escape(value)
    return "–" if value != value else f"{value:.4g}"


def table(header: Iterable[str], rows: Iterable[Sequence[object]], best: object = None) -> str:
    """The row whose first cell is ``best`` stands out."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(
        ('<tr class="best">' if row[0] == best else "<tr>")
        + "".join(f"<td>{_cell(value)}</td>" for value in row)
        + "</tr>"
        for row in rows
    )
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'
