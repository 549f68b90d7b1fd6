"""What `deepfp inspect` prints: a file's tree, the layouts that fit, and a command. No JAX here."""

import math
import os
import shlex
import textwrap
from collections.abc import Sequence
from pathlib import Path

from deepfp_jax.errors import are_too_many, printable
from deepfp_jax.files import (
    arrays,
    choosing,
    formats,
    generated,
    padding,
    paths,
    stored_channels,
    survey,
)
from deepfp_jax.files.survey import Found
from deepfp_jax.files.tables.axes import Table
from deepfp_jax.files.tree import Contents
from deepfp_jax.inputs import fitting
from deepfp_jax.inputs.layouts import Layout

_WIDTH = 80
_MOST_ROWS = 60
_MOST_CANDIDATES = 3
_PICKED_USERS = 16
_POWER_DBM, _SNR_DB = 20, 10


def report(path: Path, variable: str | None = None) -> str:
    contents = formats.open_file(path, in_parts=True)
    found = survey.everything(contents)
    lines = [f"{path}: {contents.format}", "", *_tree(found), ""]
    stored = generated.stored_settings([contents])
    if stored and not variable:
        return _joined([*lines, "It holds its own layout and levels:", _command(path)])
    if variable:
        best = [
            paths.resolve(
                contents,
                variable,
                lambda inside: choosing.choose(contents, choosing.Clues(), inside),
            )
        ]
    else:
        found = [x for x in found if x.name not in contents.beside]
        best = choosing.plausible(found, choosing.Clues(lambda array: len(array.shape) > 2))
    if not best:
        lines += _wrapped(f"{choosing.absence(contents, found)}.")
    if len(best) > 1:
        cure = f"Name one with --variable{choosing.stacking_hint(best)}"
        lines += [*_wrapped(f"Several may be the channels: {survey.listing(best)}. {cure}."), ""]
    for candidate in best[:_MOST_CANDIDATES]:
        lines += [*_advice(contents, candidate), ""]
    return _joined(lines)


def _joined(lines: Sequence[str]) -> str:
    return "\n".join(map(printable, lines)).rstrip()


def _command(path: Path, *flags: str) -> str:
    """As a shell takes it, whatever the names hold."""

    def quoted(word: str) -> str:
        if printable(word) == word:
            return shlex.quote(word)
        codes = (chr(x) if bytes([x]).isalnum() else f"\\x{x:02x}" for x in os.fsencode(word))
        return f"$'{''.join(codes)}'"

    file = f"./{path}" if str(path).startswith(("-", "~")) else str(path)
    return " ".join(map(quoted, ["deepfp", "solve", file, *flags]))


def _tree(found: Sequence[Found]) -> list[str]:
    shown = found[:_MOST_ROWS]
    rows = [("Variable", "Shape and type", "Mean gain")]
    rows += [("  " * x.depth + printable(x.name), _kind(x), _gain(x)) for x in shown]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    room = min(widths[0], max(_WIDTH - widths[1] - widths[2] - 4, 8))
    lines = []
    for name, kind, gain in rows:
        if len(name) > room:  # A long name gets a line of its own.
            lines.append(name)
            name = ""
        lines.append(f"{name:{room}}  {kind:{widths[1]}}  {gain:>{widths[2]}}".rstrip())
    if len(found) > len(shown):
        lines.append(f"and {len(found) - len(shown):,} more")
    if any(gain.startswith("~") for _, _, gain in rows):
        lines.append("~ is from a sample.")
    return lines


def _kind(found: Found) -> str:
    if found.array:
        return f"{found.array.shape} {found.array.dtype.name}"
    is_container = found.kind.startswith(("cell", "struct", "group"))
    return found.kind if is_container or found.refusal else f"{found.kind}, skipped"


def _gain(found: Found) -> str:
    if not found.array or not found.array.size:
        return ""
    if found.array.size == 1 and not found.array.is_complex:
        return f"= {found.array.read().item():.4g}"
    is_sampled = found.array.size > arrays.SAMPLE_ENTRIES
    return f"{'~' * is_sampled}{survey.mean_gain_db(found.array):.1f} dB"


def _advice(contents: Contents, found: Found) -> list[str]:
    array = found.array
    layouts = _layouts(contents, found, array) if array else {}
    refusal = array.padding.refusal if array and array.padding else found.refusal
    if not array or (array.padding and not layouts):
        lines = _wrapped(f"{refusal or f'{found.name} holds no numbers'}.")
        return (
            [*lines, "", *_advice(contents, paths.resolve(contents, found.entry))]
            if found.entry
            else lines
        )
    lines = [line for note in array.notes for line in _wrapped(note)]
    if array.padding and found.entry:
        cure = f"Pick one, as in --variable '{found.entry}', or let them be padded with zeros"
        lines += _wrapped(f"The entries of {found.name} differ in size. {cure}.")
    lines += [f"Layouts that fit {found}:"]
    width = max(map(len, layouts), default=0)
    for spec, layout in layouts.items():
        line = f"  {spec:{width}}  {layout}"
        lines += [line] if len(line) <= _WIDTH else [f"  {spec}", f"      {layout}"]
    if not layouts:
        return [f"{found} is too small to be channels."]
    spec, layout = next(iter(layouts.items()))
    gain = survey.mean_gain_db(array)
    noise = _POWER_DBM - _SNR_DB + (round(gain) if math.isfinite(gain) else 0)
    words = [f"--variable={found.name}"] if found.name[:1] == "-" else ["--variable", found.name]
    words = words * (found.name != "array") + ["--layout", spec]
    if are_too_many(layout.users, layout.size("rx")) and layout.flat_users:
        words += ["--pick-users", f"0:{layout.users}:{-(-layout.users // _PICKED_USERS)}"]
    words += ["--power-dbm", str(_POWER_DBM), "--noise-dbm", str(noise)]
    columns = " Add --conjugate if your code writes h' * w." * any(
        layout.has_columns for layout in layouts.values()
    )
    note = (
        f"Check the layout, and put in your own levels; these give an SNR of {_SNR_DB} dB. "
        f"The model is y = H x.{columns}"
    )
    return [*lines, "", *_wrapped(note), _command(contents.path, *words)]


def _layouts(contents: Contents, found: Found, array: arrays.Array) -> dict[str, Layout]:
    """A table's own, if its header names the axes."""
    layouts = _likeliest_first(stored_channels.described(found, array, contents))
    if isinstance(array, Table) and (spec := array.layout):
        array = array.arranged(spec.split())
        fitted = fitting.fit(spec, stored_channels.described(found, array, contents))
        layouts = {spec: fitted} if fitted else layouts
    if array.padding:
        return {spec: x for spec, x in layouts.items() if padding.fits(array.padding, x)}
    return layouts


def _likeliest_first(stored: fitting.Stored) -> dict[str, Layout]:
    presets, orders = fitting.presets_that_fit(stored), fitting.orders_that_fit(stored)
    layouts = presets | orders if stored.origin == "numpy" else orders | presets

    def oddness(spec: str) -> tuple[bool, ...]:
        layout = layouts[spec]
        receivers = layout.size("rx" if "rx" in layout.axes else "user")
        return layout.size("tx") <= receivers, spec != fitting.assumed(stored)

    usual = {spec: layouts[spec] for spec in sorted(layouts, key=oddness)}
    return (usual or _any_layout(stored)) | fitting.orders_of_three_axes(stored)


def _any_layout(stored: fitting.Stored) -> dict[str, Layout]:
    spec = " ".join([*["batch"] * len(stored.shape), "user", "rx", "tx"][-len(stored.shape) :])
    layout = fitting.fit(spec, stored) if math.prod(stored.shape) > 1 else None
    return {spec: layout} if layout else {}


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, break_on_hyphens=False, break_long_words=False)
