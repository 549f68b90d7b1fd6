"""A command's dataclass as flags, read as people type them: any case, units and `~`."""

import argparse
import ast
import dataclasses
import difflib
import functools
import inspect
import itertools
import os
import re
import textwrap
import types
import typing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, TypeVar

from deepfp_jax.errors import InputError, printable, require_choice
from deepfp_jax.inputs import units

_Value = TypeVar("_Value")
Positional = Annotated[_Value, "positional"]
_HELP = ("-h", "--help")


class _Help(argparse.HelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, width=80)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        cause = printable(message.removeprefix("argument "))
        self.exit(2, f"error: {cause}; see {self.prog} --help\n")


def parse(command: type, words: Sequence[str], program: str, summary: str) -> Any:
    parser = _Parser(program, description=summary, allow_abbrev=False, formatter_class=_Help)
    parser.usage = f"{program} [OPTIONS]"
    actions = list(_add(parser, parser, command, explain=bool(set(words) & set(_HELP))))
    parser.usage += "".join(
        f" {a.metavar}{' ...' * bool(a.nargs)}" for a in actions if not a.option_strings
    )
    by_flag = {flag: action for action in actions for flag in action.option_strings}
    words = list(_normalised(words, by_flag))
    for flag in (word.partition("=")[0] for word in itertools.takewhile("--".__ne__, words)):
        if flag.startswith("--") and flag not in (*by_flag, *_HELP):
            near = difflib.get_close_matches(flag, by_flag, 1)
            parser.error(f"unknown flag {flag}" + "".join(f"; did you mean {x}?" for x in near))
    return _built(command, vars(parser.parse_intermixed_args(words)))


def _add(parser: _Parser, group: Any, options: type, explain: bool) -> Iterator[argparse.Action]:
    helps = _docstrings(options) if explain else {}
    for field in dataclasses.fields(options):
        kind: Any = field.type
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            title = inspect.cleandoc(kind.__doc__ or "").rstrip(".")
            yield from _add(parser, parser.add_argument_group(title), kind, explain)
            continue
        required = field.default is dataclasses.MISSING
        text = " ".join(helps.get(field.name, field.metadata.get("help", "")).split())
        if type(field.default) in (int, str):
            text = f"{text.rstrip('.') or 'Optional'} ({field.default})."
        settings: dict[str, Any] = {"default": argparse.SUPPRESS, "help": text.replace("%", "%%")}
        if typing.get_origin(kind) is Annotated:
            settings |= _value_settings(field.name, typing.get_args(kind)[0], required)
            yield group.add_argument(field.name, **settings | {"metavar": field.name.upper()})
        else:
            settings |= _value_settings(field.name, kind, required) | {"required": required}
            if field.metadata.get("repeats"):  # Given twice, it adds to its values.
                settings["action"] = "extend"
            yield group.add_argument(units.flag(field.name), **settings)


def _value_settings(name: str, kind: Any, required: bool) -> dict[str, Any]:
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    kinds = [x for x in typing.get_args(kind) if x is not type(None)] if is_union else [kind]
    if kinds == [bool]:
        return {"action": argparse.BooleanOptionalAction if is_union else "store_true"}
    settings: dict[str, Any] = {}
    if typing.get_origin(kinds[0]) is tuple:
        kinds, settings["nargs"] = (
            [typing.get_args(kinds[0])[0]],
            "+" if required or is_union else "*",
        )
    choices = typing.get_args(kinds[0])
    names = {int: "N", float: "X", Path: "PATH"}
    metavar = "|".join(choices) if choices else names.get(kinds[-1], "TEXT")
    return settings | {"type": functools.partial(_converted, name, kinds), "metavar": metavar}


def _converted(name: str, kinds: list[Any], text: str) -> Any:
    if typing.get_origin(kinds[0]) is Literal:
        try:
            return require_choice("choice", text, typing.get_args(kinds[0]))
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
    # The unit that ends a flag's name may be typed again: --pilot-db 3dB.
    number = re.sub(rf"(?i)\s*{name.rpartition('_')[2]}$", "", units.plain_signs(text))
    for kind in kinds:
        try:
            return kind(number if kind in (int, float) else os.path.expanduser(text))
        except ValueError:
            continue
    raise argparse.ArgumentTypeError(f"{text!r} is not a {'whole ' * (kinds == [int])}number")


def _normalised(words: Sequence[str], actions: dict[str, argparse.Action]) -> Iterator[str]:
    """Joins each flag to its value, which argparse would take for a flag if it were `-80dBm`."""
    rest = list(words)
    while rest:
        word = rest.pop(0)
        flag, equals, value = word.partition("=")
        action = actions.get(flag := flag.lower().replace("_", "-"))
        rest[:0] = [value] if action and equals else []
        if action is None:
            yield word
        elif action.nargs == 0:
            said = rest.pop(0).lower() if rest and rest[0].lower() in ("true", "false") else "true"
            opposite = [other for other in action.option_strings if other != flag]
            yield from [flag] if said == "true" else opposite
        elif action.nargs is None and rest and (equals or not _is_flag(rest[0])):
            value = rest.pop(0)
            if rest and rest[0].lower() in units.UNITS and units.parse(value):
                value += rest.pop(0)
            yield f"{flag}={value}"
        else:
            yield flag


def _is_flag(word: str) -> bool:
    return word.startswith("--") or word in _HELP


def _built(options: type, values: dict[str, Any]) -> Any:
    fields = {}
    for field in dataclasses.fields(options):
        if isinstance(field.type, type) and dataclasses.is_dataclass(field.type):
            fields[field.name] = _built(field.type, values)
        elif field.name in values:
            value = values[field.name]
            fields[field.name] = tuple(value) if isinstance(value, list) else value
    return options(**fields)


def _docstrings(options: type) -> dict[str, str]:
    """The string below each field."""
    try:
        (definition,) = ast.parse(inspect.getsource(options)).body
    except OSError:  # The class was made at run time.
        return {}
    return {
        ast.unparse(field.target): ast.literal_eval(text.value)
        for field, text in itertools.pairwise(typing.cast(ast.ClassDef, definition).body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
