"""The frame that every plot shares."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from deepfp_jax.system import storage


@contextlib.contextmanager
def figure(path: Path, x_label: str, y_label: str, title: str = "") -> Iterator[Any]:
    """Yields axes, then adds the legend and writes the file. Pyplot's state is not touched."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(7.6, 4.2), layout="constrained")
    axes = canvas.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    yield axes
    if axes.get_legend_handles_labels()[0]:
        legend = canvas.legend(loc="outside right center", frameon=False, fontsize=9)
        for label in legend.get_texts():  # It may be the name of a user's file.
            label.set_parse_math(False)
    with storage.atomic(path) as temporary:
        canvas.savefig(temporary, dpi=110)
