"""The library's messages in MATLAB's terms: indices from 1, sizes, and options as pairs."""

import re
from collections.abc import Callable

_OPTIONS = "objective|precision|streams|model"
_QUOTED = r"(?<!\w)'[^']*'(?!\w)|(?<!\w)\"[^\"]*\"(?!\w)|`deepfp train[^`]*`"


def _from_one(found: re.Match[str]) -> str:
    return f"at index ({', '.join(str(int(n) + 1) for n in re.findall('[0-9]+', found[0]))})"


def _size(found: re.Match[str]) -> str:
    lengths = re.findall("[0-9]+", found[0])
    return "size " + " x ".join(lengths + ["1"] * (len(lengths) == 1))


# Each applies where its pattern begins first. Quoted text, which may be the user's, stays as it is.
_REWRITES: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"(above max_rate \S+) at index \([\d, ]*\)": r"\1",  # It is in the library's axes.
    r"at index \([\d, ]*\)": _from_one,
    r", from 0\)": ")",
    r"shape \(\d[\d, ]*\)": _size,
    r" \((?:--[^)]*|on the command line[^)]*|under jit, .*`)\)": "",
    r"`deepfp inspect` shows the presets that fit, and ": "",
    r"\. To sweep the \w+, solve .*?done`\. For one cell, ": ". For one cell, deepfp_",
    r"use solve for a network, or deepfp_solve in MATLAB": "use deepfp_solve for a network",
    r"choose some users with --pick-users": "pass fewer users",
    r"set conjugate to (true)": r"pass 'conjugate', \1",
    r"; if h\.' \* w, to false": "; if h.' * w, 'conjugate', false",
    r" \*\* ": " ^ ",
    r"True or False": "true or false",
    r"--([a-z][a-z-]*)": lambda found: f"'{found[1].replace('-', '_')}'",
    rf"\b({_OPTIONS})=('[\w-]+'|\d+)": r"'\1', \2",
    rf"\b({_OPTIONS})=": r"'\1'",
    _QUOTED: r"\g<0>",
}
_ANY = re.compile("|".join(f"(?:{pattern})" for pattern in _REWRITES))


def in_matlab(message: str) -> str:
    def rewritten(found: re.Match[str]) -> str:
        pattern = next(x for x in _REWRITES if re.fullmatch(x, found[0]))
        return re.sub(pattern, _REWRITES[pattern], found[0])

    return _ANY.sub(rewritten, message)
