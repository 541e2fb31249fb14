"""Tables for terminals, notebooks and papers. Text in a cell always stays text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

_SCREEN_WIDTH = 100
_GAP = "  "

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{
        sign: f"${code}$"
        for sign, code in {
            "±": r"\pm", "×": r"\times", "·": r"\cdot", "≤": r"\le", "≥": r"\ge", "−": "-",
            "²": "^2", "⁻": "^-", "¹": "^1", "‖": r"\|", "α": r"\alpha", "β": r"\beta",
            "δ": r"\delta", "ε": r"\varepsilon", "θ": r"\theta", "κ": r"\kappa", "λ": r"\lambda",
            "σ": r"\sigma", "φ": r"\varphi", "χ": r"\chi", "ω": r"\omega", "Λ": r"\Lambda",
            "Π": r"\Pi",
        }.items()
    },
}  # fmt: skip


def printable(text: object) -> str:
    """The text on one line, with control characters spelled out."""
    hidden = ("Cc", "Cf", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in str(text))


def number(value: Any, digits: int = 3) -> str:
    return "-" if value != value else f"{value:.{digits}g}"


def runs_in_words(count: int) -> str:
    return f"{count:,} run{'s' * (count != 1)}"


def spreadsheet_text(text: str) -> str:
    """A cell that a spreadsheet will not take for a formula."""
    return "'" + text if text.lstrip()[:1] in tuple("=+-@") or text[:1] in ("\t", "\r") else text


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$&~#])", r"\\\1", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(bool(unicodedata.combining(sign)) for sign in text)


def _naming_columns(rows: Sequence[Sequence[str]]) -> int:
    """The fewest leading columns that tell the rows apart, or else 1."""
    counts = range(1, len(rows[0]) if rows else 0)
    return next((n for n in counts if len({tuple(row[:n]) for row in rows}) == len(rows)), 1)


def _blocks(widths: Sequence[int], naming: int) -> list[list[int]]:
    """The columns of each block: the naming ones, and as many others as fit, but at least one."""

    def fits(columns: Sequence[int]) -> bool:
        return sum(widths[i] + len(_GAP) for i in columns) - len(_GAP) <= _SCREEN_WIDTH

    names, others = range(naming), range(naming, len(widths))
    if not any(fits([*names, column]) for column in others):  # no division would help
        return [[*range(len(widths))]]
    blocks = [[*names, others[0]]]
    for column in others[1:]:
        if fits([*blocks[-1], column]):
            blocks[-1].append(column)
        else:
            blocks.append([*names, column])
    if len(blocks) > 1 and len(blocks[-1]) == naming + 1 and len(blocks[-2]) > naming + 2:
        pair = [*names, blocks[-2][-1], others[-1]]  # a column alone looks like a slip
        if fits(pair):
            blocks[-2:] = [blocks[-2][:-1], pair]
    return blocks


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()

    def _escaped(self, escape: Callable[[str], str]) -> tuple[str, list[list[str]], list[str]]:
        def clean(texts: Sequence[Any]) -> list[str]:
            return [escape(printable(text)) for text in texts]

        return (
            clean([self.title])[0],
            list(map(clean, [self.header, *self.rows])),
            clean(self.notes),
        )

    def text(self) -> str:
        """Columns that pass the screen's edge go on in a further block, beside the rows' names."""
        title, rows, notes = self._escaped(str)
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        blocks = _blocks(widths, _naming_columns(rows[1:]))
        rows.insert(1, ["-" * width for width in widths])

        def line(row: Sequence[str], columns: Sequence[int]) -> str:
            return _GAP.join(row[i] + " " * (widths[i] - _width(row[i])) for i in columns).rstrip()

        body = "\n\n".join("\n".join(line(row, columns) for row in rows) for columns in blocks)
        return "\n".join([title, body, *(textwrap.fill(note, _SCREEN_WIDTH) for note in notes)])

    def markdown(self) -> str:
        title, rows, notes = self._escaped(_markdown)
        rows.insert(1, ["---"] * len(self.header))
        body = "\n".join(f"| {' | '.join(row)} |" for row in rows)
        return "\n\n".join([f"**{title}**", body, *notes])

    def latex(self) -> str:
        title, rows, notes = self._escaped(_latex)
        header, *body = (" & ".join(row) + r" \\" for row in rows)
        return "\n".join(
            [
                r"\begin{table}",
                rf"\caption{{{'. '.join([title, ' '.join(notes)]).rstrip()}}}",
                rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
                *(r"\hline", header, r"\hline", *body, r"\hline"),
                r"\end{tabular}",
                r"\end{table}",
            ]
        )

    def html(self) -> str:
        title, (header, *rows), notes = self._escaped(html.escape)
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
        parts = f"<caption>{title}</caption><thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
        # The classes keep a notebook from reading dollar signs as mathematics.
        paragraphs = "".join(f"<p>{note}</p>" for note in notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table>{parts}</table>{paragraphs}</div>'
        )


class Tabular:
    """Gives a result with `tables` its printed, notebook and exported forms."""

    def tables(self) -> Sequence[Table]:
        raise NotImplementedError

    def to_markdown(self) -> str:
        return "\n\n".join(table.markdown() for table in self.tables())

    def to_latex(self) -> str:
        return "\n\n".join(table.latex() for table in self.tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self.tables())

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self.tables())
