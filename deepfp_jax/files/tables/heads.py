"""What the head of a column says: `Tx element`, `h3_re`, `Phase 2 (deg)`."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from deepfp_jax.files import names


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


DEGREES, RADIANS = _set("deg degree degrees °"), _set("rad radian radians")
POWERS = _set("gain power")  # Without dB, these may be |h| or its square.
_POLAR = {
    "phase": DEGREES | RADIANS | _set("phase ph angle ang arg phi theta ∠"),
    "magnitude": POWERS | _set("magnitude mag abs amplitude ampl amp modulus db |"),
}
_FILLERS = _set("in of lin linear")
_NOT_IN_STEM = _FILLERS.union(*_POLAR.values())
_PARTS = _set("re im real imag imaginary i q part").union(*_POLAR.values())
_UNITS = _FILLERS | _set("m km s ms v w mw dbm hz khz mhz ghz complex")
_COUNTING = _set("id idx index no nr num number name row")
_ANTENNA = _set("ant antenna elem element port")
_AXES = {
    "user": _set("user ue ut terminal"),
    "tx": _set("tx transmit"),
    "rx": _set("rx receive"),
    "bs": _set("bs base station ap gnb trp sector"),
    "cell": _set("cell"),
    "batch": _set("batch draw drop sample trial run snapshot realisation realization"),
    "freq": _set("freq frequency subcarrier sc carrier tone"),
    "time": _set("time symbol slot"),
}
AXES = tuple(_AXES)
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")


class Head(NamedTuple):
    stem: str  # what a family shares: its words, with # for each number
    numbers: tuple[str, ...]
    part: str  # "magnitude", "phase" or neither
    words: frozenset[str]


def parse(text: str) -> Head:
    words = _words(re.sub(r"\.\d+$", "", text))  # pandas numbers a repeated head so.
    part = next((name for name, own in _POLAR.items() if own.intersection(words)), "")
    stem = "_".join("#" if x.isdecimal() else x for x in words if x not in _NOT_IN_STEM)
    return Head(stem, tuple(filter(str.isdecimal, words)), part, frozenset(words))


def axis(text: str) -> str | None:
    """The axis that a column numbers. It is "" if the head does not say which, as `index`."""
    words = _words(re.sub(r"(?i)^unnamed: 0$", "", text))
    while words and words[-1] in _COUNTING | _UNITS and len(words) > (words[0] in _UNITS):
        words.pop()
    own = set(words) - _ANTENNA
    if own < set(words):  # Those of a station, or of a user.
        for name, end in (("tx", "bs"), ("rx", "user")):
            if own and own <= _AXES[name] | _AXES[end]:
                return name
        return None if own else ""
    return next((name for name in AXES if own <= _AXES[name]), None) if own else ""


def have_family(cells: Sequence[str]) -> bool:
    """Whether these are heads beyond doubt: two are numbered alike, or are neighbouring parts."""
    heads = [head for head in map(parse, cells) if head.stem.strip("#_") or head.part]
    counts = collections.Counter((head.stem, head.part) for head in heads if head.numbers)
    return max(counts.values(), default=0) > 1 or any(
        names.complex_pairs([a.stem, b.stem])
        or (a.stem == b.stem and {a.part, b.part} == {*_POLAR})
        for a, b in itertools.pairwise(heads)
    )


def is_position(text: str) -> bool:
    return "".join(x for x in _words(text) if x not in _UNITS) in ("x", "y", "z")


def is_unit(cell: str) -> bool:
    """Also a part, since either may stand in a second line of the header."""
    return cell[:1] in "[(" or set(_words(cell)) <= _UNITS | _PARTS


def has_words(cell: str) -> bool:
    """A dash stands for no unit."""
    return bool(_words(cell))


def _words(text: str) -> list[str]:
    spaced = _CAMEL.sub(" ", re.sub(r"dB(m?)|\b[dD] [bB]\b", r" db\1 ", text))
    return re.findall(r"\d+|[^\W\d_]+|[°∠|]", spaced.lower())
