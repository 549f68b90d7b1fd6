"""The pages of the manual, and their examples."""

import re
import runpy
import sys

from tests.support import ROOT

PAGES = sorted(str(p.relative_to(ROOT)) for p in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")))


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """Each fenced block's language and code."""
    return re.findall(r"^```(\w*)\n(.*?)^```", text(page), re.S | re.M)


def extra_of(page, code):
    """The extra that a block needs, if any."""
    if page == "docs/sionna.md" or ("import" in code and "sionna.phy" in code):
        return "sionna"
    return "torch" if "import torch" in code else None


def python(page, extra=None):
    """A page's blocks in order, since later ones use the names of earlier ones."""
    found = (code for language, code in blocks(page) if language == "python")
    return "".join(code for code in found if extra_of(page, code) == extra)


def matlab(page):
    return "".join(code for language, code in blocks(page) if language == "matlab")


def commands(page):
    code = "".join(code for language, code in blocks(page) if language == "sh")
    return code.replace("\\\n", " ").splitlines()


def tutorial(name, count, folder, monkeypatch):
    """Runs a file of `examples/`, which must draw its plot, and returns its variables."""
    monkeypatch.setattr(sys, "argv", [name, str(count), str(folder / "plot.png")])
    names = runpy.run_path(str(ROOT / "examples" / name))
    assert (folder / "plot.png").stat().st_size > 10_000
    return names
