"""Tables and plots on disk."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure


class Report:
    """One part's Markdown file and picture. Tables are printed as well."""

    def __init__(self, folder: Path, name: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._text, self._picture = folder / f"{name}.md", folder / f"{name}.png"
        self._text.write_text("", encoding="utf-8")

    def say(self, text: str) -> None:
        print(text, end="\n\n", flush=True)
        with self._text.open("a", encoding="utf-8") as file:
            print(text, end="\n\n", file=file)

    def table(self, rows: Sequence[Mapping[str, object]]) -> None:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines = [columns, ["---"] * len(columns), *([str(row.get(c, "")) for c in columns] for row in rows)]
        self.say("\n".join(f"| {' | '.join(line)} |" for line in lines))

    def save(self, figure: Figure) -> None:
        figure.savefig(self._picture, dpi=90)


def fixed(number: float, digits: int = 3) -> str:
    """Format a number with no minus sign on a zero."""
    return f"{round(number, digits) + 0.0:.{digits}f}"
