"""Markdown tables, and the marked places in docs/ that hold them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def figure(number: float) -> str:
    """To three digits."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:#.3g}"


def table(heads: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """Floats are rounded, and integers are not."""

    def cell(value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"{value:,}" if isinstance(value, int) else figure(value)

    lines = [f"| {' | '.join(map(cell, row))} |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def _place(page: Path, name: str) -> re.Match[str]:
    pattern = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end of {name} -->)"
    if not (found := re.search(pattern, page.read_text(encoding="utf-8"))):
        raise SystemExit(f"{page} has lost the comments that mark {name!r}")
    return found


def write(page: Path, name: str, text: str) -> None:
    found = _place(page, name)
    before, after = found.string[: found.start()], found.string[found.end() :]
    page.write_text(f"{before}\n{text.strip()}\n\n{after}", encoding="utf-8")
