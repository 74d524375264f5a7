"""Short descriptions, for a terminal or a notebook."""

import html
from collections.abc import Iterable


def text_table(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{label + ':':10}{text}" for label, text in rows)


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    style = 'style="text-align: left"'
    lines = (
        f"<tr><th {style}>{html.escape(label)}</th><td {style}>{html.escape(text)}</td></tr>"
        for label, text in rows
    )
    return f"<table>{''.join(lines)}</table>"
