"""A fit's summary, as text and as HTML."""

import dataclasses
import html
import math
import textwrap
from typing import Any


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as a table in a notebook."""

    title: str
    rows: tuple[tuple[str, ...], ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {remark}".rstrip()
            for name, value, error, remark in self.rows
        ]
        notes = "\n".join(textwrap.fill(note, 88) for note in self.notes)
        return "\n\n".join(filter(None, (self.title, "\n".join(lines), notes)))

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Any) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        head, *body = self.rows
        rows = "".join(f"<tr>{tagged('td', row)}</tr>" for row in body)
        table = f"<table><thead><tr>{tagged('th', head)}</tr></thead><tbody>{rows}</tbody></table>"
        return tagged("p", self.title.splitlines()) + table + tagged("p", self.notes)


def figures(value: float, error: float) -> tuple[str, str]:
    """Both as text. The estimate has five digits, or more if its standard error is tiny."""
    if not math.isfinite(error):
        return f"{value:.5g}", "-"
    digits = max(5, math.ceil(math.log10(max(abs(value) / error, 1.0))) + 2)
    return f"{value:.{digits}g}", f"{error:.4g}"


def listed(names: Any) -> str:
    rest = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(names[:6]) + rest
