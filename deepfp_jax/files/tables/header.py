"""Tells a table's header from the titles above it and from the rows below it."""

import itertools
from pathlib import Path

from deepfp_jax.files.tables import heads, printed
from deepfp_jax.files.tables.dialects import Row, Text, refusal, trimmed


def find(path: Path, text: Text) -> tuple[Row, list[int]]:
    """The heads, if any, and the lines of the rows. Every line below a header is a row."""
    first = next(n for n in text.lines if _is_row(path, text, n))
    lines = (n for n in range(first) if n in text.lines or n in text.comments)
    above = {n: cells for n in lines if (cells := trimmed(text.row(n)))}
    header, last = _among(path, text, above)
    return header, [n for n in text.lines if n >= first or n > last > 0]


def _numeric(cells: Row) -> list[int]:
    is_all = printed.numbers(cells) is not None  # This is quicker for a long row.
    return [place for place, cell in enumerate(cells) if is_all or printed.is_number(cell)]


def _is_row(path: Path, text: Text, line: int) -> bool:
    """Also with a mistake in it, which must be reported and not taken for a title."""
    cells, sample = trimmed(text.row(line)), text.sample
    numeric, wanted = _numeric(cells), _numeric(sample)
    margin = list(map(bool, sample)).index(True)  # A sheet's table may begin some columns in.
    is_wide = len(cells) == len(sample) if text.delimiter == " " else len(cells) > wanted[-1]
    is_wide = is_wide and not any(cells[:margin])
    counting = [[str(start + n) for n in range(len(numeric))] for start in (0, 1)]
    if is_wide and numeric and [cells[n] for n in numeric] in counting:  # pandas' heads 0, 1, 2
        has_index = numeric[0] > margin and heads.axis(cells[margin]) is not None
        is_mixed = not set(wanted) <= set(numeric)
        if line < max(text.lines) and (
            has_index or (len(numeric) > 1 and _counts_columns(path, text, line, is_mixed))
        ):
            return False
    filled = [cell for cell in cells if cell]
    if filled and (len(numeric) == len(filled) or all(map(printed.begins_as_number, filled))):
        return True
    # A sentence may hold a few numbers, and may be as wide as the table by chance.
    few = len(wanted) // 2 if text.delimiter == " " else 0
    return cells == sample or (is_wide and len({*numeric} & {*wanted}) > few)


def _counts_columns(path: Path, text: Text, line: int, is_mixed: bool) -> bool:
    """Whether a line of 0, 1, 2 is the header. If `is_mixed`, it also has words."""
    above = {n: trimmed(text.row(n)) for n in itertools.takewhile(line.__gt__, text.lines)}
    if _among(path, text, above)[0]:
        return False
    below = printed.numbers_among([x for n in text.lines if n > line for x in text.row(n)])
    if (below == below.real.round()).all():
        return False
    if is_mixed or below.imag.any():
        return True
    cause = "is ambiguous: it may be numbers, or a header that counts the columns"
    raise refusal(path, line, cause, "delete it, or write its numbers with a decimal point")


def _among(path: Path, text: Text, above: dict[int, Row]) -> tuple[Row, int]:
    """The last line that is as wide as the table, with any units below it, and where those end.

    A line whose words are those of a header comes first. A comment or a sentence needs such words.
    """
    wanted, width, is_spaced = _numeric(text.sample), len(text.sample), text.delimiter == " "
    plain: tuple[Row, int] = ([], 0)
    for passed, (line, cells) in enumerate(reversed(above.items())):
        has_family, is_prose = heads.have_family(cells), is_spaced or line in text.comments
        units = {n: x for n, x in above.items() if n > line and all(map(heads.is_unit, x))}
        if has_family and len(cells) == width - 1 == wanted[-1]:
            # R and pandas give the row names no head.
            row_name = text.sample[heads.axis(cells[0]) is not None]
            cells = cells if "." in row_name else ["", *cells]
        if len(cells) <= wanted[-1] or not all(cells[n] for n in wanted[1:]):
            if has_family and not is_prose and passed == len(units):
                counts = [sum(map(bool, x)) for x in (cells, text.sample)]
                cause = f"has {counts[0]} heads for {counts[1]} columns"
                raise refusal(path, line, cause, "give each column one, such as h1_re and h1_im")
        elif has_family or not is_spaced or len(cells) == width:
            parts = itertools.zip_longest(cells, *units.values(), fillvalue="")
            header = [" ".join([head, *filter(heads.has_words, x)]).strip() for head, *x in parts]
            last = max(units, default=line)
            axes = [heads.axis(x) for x in cells if x][: 1 if is_prose else None]
            is_known = has_family or set(axes) != {None} or any(map(heads.is_position, cells))
            if is_known and not all(map(heads.is_unit, cells)):
                return header, last
            if not plain[0] and (is_known or not is_prose):
                plain = header, last if len(cells) > 1 else 0  # One column may have many titles.
    return plain
