"""statsmodels' summary and tables, made safe for any label in text, HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from fate._boundary import Public
from fate._errors import FateError

WIDTH = 78
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?"
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}",
    '"': "''", "≥": r"$\geq$", "≤": r"$\leq$", "≠": r"$\neq$", "−": "$-$",
    "×": r"$\times$", "≈": r"$\approx$", "∞": r"$\infty$", "∆": r"$\Delta$", "′": "$'$",
}  # fmt: skip
_STYLE = """<style>
.fate table {width: 100%; margin: 0 0 .6em; border-collapse: collapse; table-layout: auto;
  border-top: 1px solid; color: inherit; font-size: inherit; font-variant-numeric: tabular-nums}
.fate table tr {background: none !important}
.fate table td, .fate table th {padding: .15em .6em; border: 0; text-align: right}
.fate table th {border-bottom: 1px solid #8886}
.fate table .l {text-align: left}
.fate table td:first-child {white-space: nowrap}
.fate table caption {caption-side: top; text-align: left; font-style: italic; color: inherit}
.fate ol {font-size: 90%; margin: 0; padding-left: 1.8em}
</style>"""


def _latex_letter(char: str) -> str:
    """pdfTeX reads accented Latin letters, but not Greek ones or subscripts."""
    base_letter = unicodedata.normalize("NFKD", char)[0]
    if script := re.match("<(sub|super)>", unicodedata.decomposition(char)):
        return rf"\text{script[1]}script{{{_latex_letter(base_letter)}}}"
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (.*)", unicodedata.name(base_letter, ""))
    if not greek:
        return _LATEX.get(char, char)
    name = greek[2].lower().replace("lamda", "lambda").replace("final ", "var")
    if greek[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    if base_letter in "ΓΔΘΛΞΠΣΥΦΨΩ":  # TeX spells the other capitals in Latin letters
        return f"$\\{name.title()}$"
    return {"Η": "H", "Ρ": "P", "Χ": "X"}.get(base_letter, name[0].upper())


def latex(text: str) -> str:
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFC", text))
    escaped = "".join(map(_latex_letter, text))
    return re.sub(r"(?<![\w)])'([^']*)'", r"`\1'", re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped))


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_|$~]|<(?=\S)|&(?=\S)|\](?=\()", r"\\\g<0>", _unpadded(text))


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """A spreadsheet would run a label such as =1+1, unless an apostrophe marks it as text."""

    def cell(text: str) -> str:
        is_numbers = re.fullmatch(rf"{_NUMBER}\*?( [\[(](peak|({_NUMBER}|, )+)[\])])?", text)
        return f"'{text}" if re.match(r"[-=+@]", text) and not is_numbers else text

    lines = ([cell(_unpadded(text)) for text in row] for row in rows if any(row))
    csv.writer(file := io.StringIO()).writerows(lines)
    return file.getvalue()


def _unpadded(cell: str) -> str:
    """The text without the spaces that line numbers up in a fixed-width font."""
    return " ".join(cell.split()).replace("[ ", "[")


@dataclass(frozen=True)
class Table:
    """Cells of text. `align` has an l or r for each column; `wrap` limits the columns' widths."""

    rows: Sequence[Sequence[str]]
    align: str
    headers: Sequence[str] | None = None
    title: str = ""
    wrap: Sequence[int] | None = None

    def _widths(self) -> list[int]:
        """In too wide a table, labels wrap first, and then the widest columns. No number is cut."""
        rows = [*filter(None, [self.headers]), *self.rows]
        columns = list(zip(*rows, strict=True))
        widths = list(self.wrap or (max(map(len, column)) for column in columns))
        numbers = (re.findall(rf"\[?{_NUMBER}[\],*]?", " ".join(column)) for column in columns)
        least = [max(map(len, each), default=1) for each in numbers]
        words = [max(map(len, " ".join(column).split()), default=1) for column in columns]
        while sum(widths) + len(widths) - 1 > WIDTH:
            may_shrink = [j for j, width in enumerate(widths) if width > least[j]]
            labels = [j for j in may_shrink if self.align[j] == "l" and widths[j] > words[j]]
            widths[max(labels or may_shrink or range(len(widths)), key=widths.__getitem__)] -= 1
        return widths

    def _wrapped(self, rows: Sequence[Sequence[str]]) -> list[list[str]]:
        """The rows, with each cell that is too long continued in further rows."""
        widths, lines = self._widths(), []
        for row in rows:
            pairs = zip(row, widths, strict=True)
            cells = [[text] if len(text) <= w else textwrap.wrap(text, w) for text, w in pairs]
            lines += [list(line) for line in zip_longest(*cells, fillvalue="")]
        return lines

    def simple(self) -> SimpleTable:
        """The plain table, stretched to the summary's width."""
        widths = self._widths()
        gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= WIDTH else " "
        for j in range(WIDTH - sum(widths) - len(gap) * (len(widths) - 1)):
            widths[-1 - j % max(len(widths) - 1, 1)] += 1
        lines = zip(*self._wrapped([self.headers]), strict=True) if self.headers else ()
        headers = [
            "\n".join(text.ljust(w) if side == "l" else text.rjust(w) for text in column)
            for column, w, side in zip(lines, widths, self.align, strict=False)
        ]
        style = {"colwidths": widths, "colsep": gap, "data_aligns": self.align}
        table = _EscapedTable(
            self._wrapped(self.rows), headers, txt_fmt=style | {"table_dec_below": ""}
        )
        table.source = self
        return table

    def as_html(self) -> str:
        def cells(row: Sequence[str], tag: str) -> list[str]:
            pairs = zip(self.align, row, strict=True)
            return [
                f'<{tag} class="{side}">{html.escape(_unpadded(text))}</{tag}>'
                for side, text in pairs
            ]

        rows = [cells(row, "th") for row in filter(None, [self.headers])]
        rows += [cells(row, "td") for row in self.rows]
        style = {"data_fmts": ["%s"], "colwidths": 0, "data_aligns": "l"}
        return str(SimpleTable(rows, title=html.escape(self.title), html_fmt=style).as_html())

    def as_sentences(self) -> str:
        """A table of labels and their values as running text, a sentence for each."""
        pairs = [row[j : j + 2] for j in range(0, len(self.align), 2) for row in self.rows]
        sentences = [" ".join(pair) for pair in pairs if pair[1] not in ("", "none")]
        return " ".join(f"{text}." for text in [*filter(None, [self.title]), *sentences])

    def as_markdown(self) -> str:
        rule = [":--" if side == "l" else "--:" for side in self.align]
        head, *body = (
            list(map(_markdown, row)) for row in [self.headers or [""] * len(rule), *self.rows]
        )
        lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
        if self.title:
            lines.insert(0, f"*{_markdown(self.title)}*\n")
        return "\n".join(lines)

    def as_latex(self) -> str:
        heading = self._wrapped([self.headers] if self.headers else [])
        rows = heading + self._wrapped(self.rows)
        style = {"data_aligns": self.align, "replacements": {}, "colwidths": 0, "colsep": " & "}
        table = SimpleTable(
            [[latex(_unpadded(text)) for text in row] for row in rows], ltx_fmt=style
        )
        lines = table.as_latex_tabular(center=False).splitlines()
        if self.headers:
            lines.insert(2 + len(heading), r"\midrule")
        if self.title:
            lines.insert(
                2, rf"\multicolumn{{{len(self.align)}}}{{l}}{{\emph{{{latex(self.title)}}}}} \\"
            )
        return "\n".join(lines)


def _latex_block(tables: Sequence[str], notes: Sequence[str]) -> str:
    body = "\n\n\\nopagebreak\\smallskip\n".join(tables)
    lines = [r"\begin{center}\footnotesize\tabcolsep=5pt", body, r"\end{center}"]
    if notes:
        lines += [r"{\footnotesize", *(rf"\noindent {latex(note)}\par" for note in notes), "}"]
    return "\n".join(lines)


class _EscapedTable(SimpleTable):
    """One of a summary's `tables`. It escapes its text when it is exported alone, too."""

    source: Table

    def as_html(self, **style: Any) -> str:
        return self.source.as_html()

    def as_csv(self, **style: Any) -> str:
        return _csv([*filter(None, [self.source.headers]), *self.source.rows])

    def as_latex_tabular(self, center: bool = True, **style: Any) -> str:
        body = self.source.as_latex()
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body


def two_columns(left: dict[str, str], right: dict[str, str]) -> Table:
    """statsmodels' header of labelled values."""
    sides = [[(f"{name}:", text) for name, text in side.items()] for side in (left, right)]
    rows = [[*a, *b] for a, b in zip_longest(*sides, fillvalue=("", ""))]
    widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    left_name, left_value, right_name, right_value = widths
    # The two columns of values share the remaining room. Each may claim half, and more if the
    # other needs less.
    room = WIDTH - left_name - right_name - 6
    left_room = int(min(max(left_value, room // 2), room - min(right_value, room // 2)))
    return Table(rows, "lrlr", wrap=[left_name, left_room, right_name, room - left_room])


def statements(lines: dict[str, str], title: str = "") -> Table:
    width = min(max(map(len, lines)) + 1, 36)
    rows = [[f"{name}:", text] for name, text in lines.items()]
    return Table(rows, "ll", title=title, wrap=[width, WIDTH - width - 2])


class Summary(StatsmodelsSummary, Public):
    """Prints as text, shows as HTML in a notebook, and exports as LaTeX and Markdown.

    The LaTeX needs the booktabs package, as statsmodels' does.
    """

    def __init__(self, title: str, parts: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._title, self._parts, self._notes = title, parts, list[str]()
        self.tables = [part.simple() for part in parts]
        self.add_extra_txt(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes of your own. Every format shows them after the others.

        Parameters
        ----------
        etext : list of str
            The notes.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> summary = fit.summary()
        >>> summary.add_extra_txt(["Source: Capital Bikeshare."])
        >>> summary.as_text().endswith("Source: Capital Bikeshare.")
        True
        """
        self._notes += [etext] if isinstance(etext, str) else etext
        lines = [
            textwrap.fill(
                note,
                WIDTH,
                initial_indent=f"[{j}] ",
                subsequent_indent="    ",
                break_on_hyphens=False,
            )
            for j, note in enumerate(self._notes, 1)
        ]
        self.extra_txt = "\n".join(["Notes:", *lines]) if lines else None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The summary in a fixed-width font, as `print` shows it.

        Returns
        -------
        str

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.summary().as_text().splitlines()[0].strip()
        'Treatment effect'
        """
        lines = [line.center(WIDTH) for line in textwrap.wrap(self._title, WIDTH)]
        for part, table in zip(self._parts, self.tables, strict=True):
            rule, *body = table.as_text().splitlines()
            lines += [rule, *textwrap.wrap(part.title, WIDTH), *body]
        lines += ["=" * WIDTH, *filter(None, [self.extra_txt])]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """The summary as a notebook shows it.

        Returns
        -------
        str
            One `div`, with its own style.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.summary().as_html().startswith("<div")
        True
        """
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        return "\n".join([
            # The two classes keep MathJax from reading a label's dollar signs.
            '<div class="fate tex2jax_ignore mathjax_ignore" style="max-width: 52em">',
            _STYLE,
            f"<p><strong>{html.escape(self._title)}</strong></p>",
            *self._rendered_parts(Table.as_html),
            f"<ol>{notes}</ol></div>" if notes else "</div>",
        ])  # fmt: skip

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        r"""The summary as LaTeX, which needs the booktabs package.

        Parameters
        ----------
        caption, label : str, optional
            With a caption (plain text) or a label, it is a floating table for a paper. That has the
            estimates alone, and all else as text under them.

        Returns
        -------
        str

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> print(fit.summary().as_latex(label="tab:effect").splitlines()[0])
        \begin{table}[htbp]
        """
        if label is not None and not re.fullmatch(r"[\w:.+/-]+", label, re.ASCII):
            raise FateError(f"label={label!r} should be a plain key, such as 'tab:effect'.")
        notes = [f"[{j}] {note}" for j, note in enumerate(self._notes, 1)]
        if caption is None and label is None:
            return _latex_block(
                [rf"\textbf{{{latex(self._title)}}}", *self._rendered_parts(Table.as_latex)], notes
            )
        tables = [part.as_latex() for part in self._parts if part.headers]
        words = [part.as_sentences() for part in reversed(self._parts) if not part.headers]
        heading = rf"\caption{{{latex(caption or self._title)}}}"
        if label:
            heading += rf"\label{{{label}}}"
        block = _latex_block(tables, [" ".join([f"{self._title}.", *words]), *self._notes])
        return "\n".join([r"\begin{table}[htbp]", heading, block, r"\end{table}"])

    def as_markdown(self) -> str:
        """The summary as pipe tables, which GitHub, Quarto and pandoc read.

        Returns
        -------
        str

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.summary().as_markdown().splitlines()[0]
        '**Treatment effect**'
        """
        notes = "\n".join(f"{j}. {_markdown(note)}" for j, note in enumerate(self._notes, 1))
        parts = [f"**{_markdown(self._title)}**", *self._rendered_parts(Table.as_markdown), notes]
        return "\n\n".join(filter(None, parts)) + "\n"

    def as_csv(self) -> str:
        """The summary's cells as they are printed. For the numbers in full, use `tidy()`.

        Returns
        -------
        str

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.summary().as_csv().splitlines()[0].strip(',')
        'Treatment effect'
        """
        rows: list[Sequence[str]] = [[self._title]]
        for part in self._parts:
            rows += [[part.title], *filter(None, [part.headers]), *part.rows]
        rows += [[note] for note in self._notes]
        return _csv(rows)

    def _rendered_parts(self, render: Callable[[Table], str]) -> list[str]:
        return [render(part) for part in self._parts]


class Printable(Public):
    """Shows its summary when it stands alone in a notebook or at the prompt."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class TableReport(Printable):
    """One table, with `tidy()` and `summary()`."""

    def __init__(self, title: str, table: pd.DataFrame, formats: list[str], note: str) -> None:
        self._title, self._table, self._formats, self._note = title, table, formats, note

    def tidy(self) -> pd.DataFrame:
        """The table's numbers.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ dose(temp) | season", *datasets.load_bike())
        >>> list(fit.balance().tidy())
        ['covariate', 'correlation_before', 'correlation_after']
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table, with its title and note.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ dose(temp) | season", *datasets.load_bike())
        >>> fit.balance().summary().as_text().splitlines()[0].strip()
        'Correlations with the dose'
        """
        rows = [
            list(map(format, row, self._formats, strict=True))
            for row in self._table.itertuples(index=False)
        ]
        headers = [name.replace("_", " ") for name in self._table]
        return Summary(
            self._title, [Table(rows, "l" + "r" * (len(headers) - 1), headers)], [self._note]
        )
