"""A matrix in CSV or text, as NumPy, pandas, MATLAB, Octave and spreadsheets write it."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from deepfp_jax.errors import InputError, warn
from deepfp_jax.files import arrays, names
from deepfp_jax.files.readers import printed
from deepfp_jax.inputs import units

_COMMENT = re.compile(r"```|\s*[#%](?![A-Z/0]+[!?]?([,;\t]|$))")  # not a sheet's #N/A
_TRAILING_COMMENT = re.compile(r"\s+[#%]\s.*")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_INDEX_HEADS = re.compile(
    r"(?i)|unnamed: 0|index|idx|row|no\.?|#|(user|ue|bs|cell)?[ _]?(id|index|no\.?)?"
)
_SCALE = re.compile(r"\s*(\d\.?\d*e[+-]\d+)\s*\*\s*")


class _Line(NamedTuple):
    number: int
    text: str


def read(path: Path, text: str) -> np.ndarray:
    text = units.plain_signs(text)
    if (bracketed := printed.unbracketed(path, text)) is not None:
        text, outer = bracketed
    numbered = (_Line(n, line) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1))
    lines = [
        line for line in numbered if line.text.strip(' \t,;"\x1a') and not _COMMENT.match(line.text)
    ]
    if not any(re.search(r"\d", line.text) for line in lines):
        raise InputError(
            f"{path} holds no numbers; give a NumPy, MATLAB, Octave, HDF5 or CSV file, or copy it "
            "again if it is truncated"
        )
    values = _Table(path, lines, commas_separate=bracketed is not None).values()
    return values if bracketed is None or outer is None else values.reshape(*outer, -1)


class _Table:
    margin = 0

    def __init__(self, path: Path, lines: list[_Line], commas_separate: bool) -> None:
        self.path = path
        self.lines = [_Line(n, _TRAILING_COMMENT.sub("", text)) for n, text in lines]
        last = next((x for x in self.lines[::-1] if printed.is_numeric(x.text)), self.lines[-1])
        has_commas = commas_separate and "," in printed.unpaired(last.text)
        self.delimiter = "," if has_commas else self._delimiter(last)
        # A sheet's table may begin some columns in.
        self.margin = len(list(itertools.takewhile("".__eq__, self._row(last))))
        if self.delimiter == "," and not commas_separate and self._is_one_column():
            self.delimiter = ";"
        self.header: list[str] = []
        self.scale = 1.0

    def values(self) -> np.ndarray:
        body = self._body()
        self._require_decimal_commas(body)
        self._require_one_reading(body)
        rows = [self._row(line) for line in body[:2]]
        labels = int(all(len(row) > 1 and _is_label(row[0]) for row in rows))
        values, heads = self._matrix(body, labels), self.header[labels:]
        if not self.header and self._is_numbered(body[0], rows[0][labels:], values[1:]):
            body, values, heads = body[1:], values[1:], rows[0][labels:]
        if not labels and (index := self._index(body, values, heads)) is not None:
            values, heads = np.delete(values, index, 1), heads[:index] + heads[index + 1 :]
        return self.scale * _joined(values if values.imag.any() else values.real.copy(), heads)

    def _delimiter(self, line: _Line) -> str:
        text = re.sub(r'"[^"]*"', "0", printed.unpaired(line.text)).strip(" ")
        for mark in "\t;|":
            if mark in text.rstrip(";\t") or (mark == ";" and text.endswith(";;")):
                return mark
        first, *rest = printed.words(text.rstrip(";")) or [""]
        if "," not in text or not rest or re.search(r",\s|\s,", text):
            return "," if "," in text else " "
        if None in map(printed.number, rest):
            return ","
        if _is_label(first) and len(rest) == 1:
            self._refuse(
                line,
                f"is ambiguous: the comma in {rest[0]} may end a label, or mark decimals",
                "separate columns with semicolons",
            )
        return " "

    def _matrix(self, body: list[_Line], labels: int) -> np.ndarray:
        rows = [self._numbers(line, self._row(line), labels) for line in body]
        for line, row in zip(body, rows, strict=True):
            if len(row) != len(rows[0]):
                self._refuse(
                    line,
                    f"has {len(row)} numbers where line {body[0].number} has {len(rows[0])}",
                    "give every row the same length, or copy the file again if it is truncated",
                )
        return np.array(rows)

    def _body(self) -> list[_Line]:
        """Without the title and the header."""
        width = len(self._row(self.lines[-1]))
        for place, line in enumerate(self.lines):
            if scale := _SCALE.fullmatch(line.text):  # MATLAB prints a common factor above.
                self.scale = float(scale[1])
                continue
            cells = self._row(line)
            if self._is_data(cells, width):
                return self.lines[place:]
            if len(cells) != width:
                self.header = []
            elif not (self.header and _says_what_columns_are(self.header)):  # Units may follow.
                self.header = cells
        line = self.lines[-1]
        self._refuse(line, f"is not numbers ({line.text.strip()[:40]!r})", "save the matrix alone")

    def _is_data(self, cells: list[str], width: int) -> bool:
        """Also with a mistake in it, which must be reported and not taken for a header."""
        numbers = sum(map(printed.is_numeric, cells))
        if cells and numbers == len(cells):
            return True
        if len(cells) != width or (_INDEX_HEADS.fullmatch(cells[0]) and _counts(cells[1:])):
            return False
        is_title = self.delimiter == " " and 2 * numbers <= width
        if is_title and width == 2 and numbers:
            is_title = not _is_label(self._row(self.lines[-1])[0])
        return (numbers > 0 and not is_title) or all(map(printed.begins_as_number, cells))

    def _is_one_column(self) -> bool:
        """Whether the commas of a file that has no other delimiter are decimal marks."""
        column = list(itertools.takewhile(_is_one_number, self.lines[::-1]))[::-1]
        above = self.lines[: -len(column)][-1:]
        if len(column) < 2 or any("," in line.text for line in above):
            return False
        rows = [[printed.number(cell) for cell in self._row(line)] for line in column]
        if above or any(None in row or len(row) != len(rows[0]) for row in rows):
            return True
        self._refuse(
            column[0],
            f"is ambiguous: {column[0].text} may be two numbers, or one with a decimal comma",
            "write decimal points, or separate columns with semicolons",
        )

    def _require_decimal_commas(self, body: list[_Line]) -> None:
        """A comma within a number must not be a thousands separator."""
        marked = [
            (x, c) for x in body if "," in x.text for c in self._row(x) if _DECIMAL_COMMA.search(c)
        ]
        if not marked:
            return
        line, cell = marked[0]
        grouped = self.delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in marked)
        if grouped or any(re.search(r"\d\.\d", x.text) for x in body):
            self._refuse(
                line,
                f"is ambiguous: the comma in {cell} may mark decimals or thousands",
                "write numbers with a decimal point and no thousands separator",
            )

    def _row(self, line: _Line) -> list[str]:
        text = printed.unpaired(line.text).rstrip(" ;")
        if self.delimiter == " ":
            return printed.words(text.replace('"', ""))
        quoted = '"' in text
        cells = (
            next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            if quoted
            else text.split(self.delimiter)
        )
        cells = [cell.strip(" \t'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.margin]) else cells[self.margin :]

    def _numbers(self, line: _Line, cells: list[str], first: int) -> np.ndarray:
        if first and not _is_label(cells[0]):
            self._refuse(line, "lacks the label that the first row has", "label all rows or none")
        values = [printed.number(cell) for cell in cells[first:]]
        if None in values:
            cell = cells[first + values.index(None)]
            self._refuse(
                line,
                f"holds {cell[:40]!r} where a number should be" if cell else "has an empty cell",
                "keep only numbers below the header, with 0 for no path",
            )
        return np.array(values, complex)

    def _is_numbered(self, line: _Line, cells: list[str], rest: np.ndarray) -> bool:
        """Whether the first row only numbers the columns."""
        if len(cells) < 2 or not _counts(cells) or (rest == rest.real.round()).all():
            return False
        if not rest.imag.any():
            self._refuse(
                line,
                "is ambiguous: it may be numbers, or a header that counts the columns",
                "delete it, or write its numbers with a decimal point",
            )
        return True

    def _index(self, body: list[_Line], values: np.ndarray, heads: list[str]) -> int | None:
        """The column, if any, that only numbers the rows."""
        if values.shape[1] < 2:
            return None
        whole = (values == values.real.round()).all(0)
        for column in (
            n for n, head in enumerate(heads) if _INDEX_HEADS.fullmatch(head) and whole[n]
        ):
            for row in np.flatnonzero(np.diff(values[:, column].real) <= 0)[:1]:
                cure = "sort the rows, with one for each user"
                self._refuse(body[row + 1], f"is out of order by {heads[column] or 'index'}", cure)
            return column
        if (
            len(body) > 1
            and whole[0]
            and values.imag.any()
            and _counts([self._row(x)[0] for x in body])
        ):
            warn(f"the first column of {self.path} counts its rows, and was left out")
            return 0
        return None

    def _require_one_reading(self, body: list[_Line]) -> None:
        """Between spaces, `1 -2i` is one number only where every number has both parts."""
        if self.delimiter != " ":
            return
        spaced = [line for line in body if printed.has_loose_part(line.text)]
        if spaced and any(cell[-1] not in "ijIJ)" for line in body for cell in self._row(line)):
            self._refuse(
                spaced[0],
                "is ambiguous: a real and an imaginary number may be one entry or two",
                "separate the entries with commas",
            )

    def _refuse(self, line: _Line, cause: str, cure: str) -> NoReturn:
        raise InputError(f"line {line.number} of {self.path} {cause}; {cure}")


def _is_one_number(line: _Line) -> bool:
    text = line.text.strip(" ;")
    return printed.number(text) is not None and not re.search(r'[."]|,\D|\D,', text)


def _says_what_columns_are(heads: list[str]) -> bool:
    return any(map(_INDEX_HEADS.fullmatch, heads)) or bool(names.complex_pairs(heads))


def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() and not printed.is_numeric(cell)


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _joined(values: np.ndarray, heads: list[str]) -> np.ndarray:
    """Columns that are headed as real and imaginary parts become one."""
    pairs = names.complex_pairs(heads)
    if 2 * len(pairs) != values.shape[1] or np.iscomplexobj(values):
        return values
    places = {head: place for place, head in enumerate(heads)}
    real, imag = ([places[head] for head in side] for side in (pairs, pairs.values()))
    return arrays.as_complex(values[:, real], values[:, imag])
