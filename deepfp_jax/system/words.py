"""Tells in microseconds that nothing was assigned, from the words that CPython changes if it is.

A dictionary has a version that every assignment raises (PEP 509), and a function or a cell points
to its contents. Where those words lie is found by trial. If they are not found, nothing is watched.
"""

import ctypes
import functools
import gc
import sys
from types import GetSetDescriptorType, MemberDescriptorType
from typing import Any

_WORD = ctypes.sizeof(ctypes.c_size_t)
_HEADER = object.__basicsize__  # It holds the count of references.


class Words:
    """Each `watch` returns whether it can. What is watched is kept alive."""

    def __init__(self) -> None:
        self._versions: dict[int, object] = {}  # by address
        self._pointers: dict[int, tuple[object, object]] = {}
        self._places: Any = None

    def watch_dict(self, values: dict) -> bool:
        if (offset := _version_offset()) is not None:
            self._versions[id(values) + offset], self._places = values, None
        return offset is not None

    def watch_attribute(self, holder: object, name: str) -> bool:
        """The attribute must be a pointer in the object itself."""
        field = getattr(type(holder), name, None)
        field = vars(type)[name] if isinstance(holder, type) and name in vars(type) else field
        is_field = isinstance(field, MemberDescriptorType | GetSetDescriptorType)
        if _version_offset() is None or not is_field:
            return False
        value = getattr(holder, name)
        size = type.__sizeof__(object) if isinstance(holder, type) else type(holder).__basicsize__
        addresses = range(id(holder) + _HEADER, id(holder) + size - _WORD + 1, _WORD)
        if found := [address for address in addresses if _word(address) == id(value)]:
            self._pointers |= dict.fromkeys(found, (holder, value))
            self._places = None
        return bool(found)

    def watch_class(self, kind: type) -> bool:
        """Its bases, and the names in each of them."""
        spaces = (gc.get_referents(vars(base))[0] for base in kind.__mro__)
        return self.watch_attribute(kind, "__mro__") and all(map(self.watch_dict, spaces))

    def state(self) -> bytes | None:
        """Two states are equal only if nothing was assigned between them. None says nothing."""
        import numpy as np

        if not self._versions:
            return None
        if self._places is None:
            places = np.array([*self._pointers, *self._versions], np.uintp)
            self._first, self._length = int(places.min()), int(np.ptp(places)) // _WORD + 1
            self._places = ((places - places.min()) // _WORD).astype(np.intp)
            self._known = np.array([id(x) for _, x in self._pointers.values()], np.uintp).tobytes()
        found = np.asarray(self).take(self._places).tobytes()
        return found if found.startswith(self._known) else None  # An address may be used again.

    @property
    def __array_interface__(self) -> dict[str, Any]:
        """All memory between the words, of which only they may be read."""
        shape, kind = (self._length,), f"u{_WORD}"
        return {"shape": shape, "typestr": f"={kind}", "data": (self._first, True), "version": 3}


def _word(address: int) -> int:
    return ctypes.c_size_t.from_address(address).value


@functools.cache
def _version_offset() -> int | None:
    """Python makes its assignments quicker as it repeats them, so the trial takes many."""
    if sys.implementation.name != "cpython" or _WORD < 8:
        return None
    holder: Any = type("Holder", (), {})()
    values, seen = vars(holder), []
    offsets = range(_HEADER, dict.__basicsize__, _WORD)
    for n in range(100):
        holder.value = [n]
        seen.append([_word(id(values) + offset) for offset in offsets])
        values["value"] = [n]
        seen.append([_word(id(values) + offset) for offset in offsets])
    for offset, words in zip(offsets, zip(*seen, strict=True), strict=True):
        if list(words) == sorted(set(words)):
            return offset
    return None
