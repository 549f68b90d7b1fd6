"""Solves a whole channel file, and the result file that `deepfp solve` writes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax import conditions, objectives
from deepfp_jax.algorithms import models, registry
from deepfp_jax.files import receivers
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.inputs import fields
from deepfp_jax.problem import Sizes
from deepfp_jax.solution import Solution
from deepfp_jax.solving.api import own_share, solve
from deepfp_jax.solving.planning import choose_streams
from deepfp_jax.system import processes, storage

SUFFIXES = (".npz", ".mat")
FINISHERS = ("wmmse", "duality")  # Where each ran is for the summary, and is not stored.


def solve_file(
    file: ChannelFile,
    method: str,
    seed: int,
    options: dict[str, Any],
    observe: Callable[[int, int], None],
    with_receivers: bool = False,
) -> dict[str, np.ndarray]:
    """The arrays of a result file, with its batch axes in front. `options` go to `solve`."""
    layout, share, results = file.layout, file.share, {}
    if options.get("model") is not None:
        options = options | {"model": models.load_model(options["model"])}
    # A process with no share solves one problem, to learn the shapes that it must gather.
    spare = np.arange(layout.batch_shape[-1])[None] if layout.subband else np.zeros(1, int)
    for begin, numbers, problem in file.blocks() if share else [(0, spare, file.problems(spare))]:
        flat, arguments = numbers.ravel(), options | file.goal_fields(numbers)
        with own_share(int(flat[0]) - begin):
            solution = solve(problem, method, key=seed + (begin << 32), **arguments)
        found = solution._asdict() | {name: _ran(name, solution) for name in FINISHERS}
        if with_receivers:
            found |= receivers.per_problem(problem, solution.beamformers, layout)
        by_user = ("rates", *receivers.NAMES) if with_receivers else ("rates",)
        part = {
            name: values.reshape(flat.size, *values.shape[numbers.ndim :])
            for name, values in found.items()
            if values is not None
        }
        if options.get("objective") == conditions.POWER:
            part["total_power"] = (abs(part["beamformers"].reshape(flat.size, -1)) ** 2).sum(-1)
        if file.served_by is not None:
            if layout.flat_users:
                part |= {name: part[name][:, 0] for name in ("beamformers", *by_user)}
            part["served_by"] = file.served_by[flat].reshape(*part["rates"].shape, -1)
        elif layout.flat_users:
            placement = file.placement.of(flat)
            part |= {name: placement.from_grid(part[name]) for name in by_user}
            part |= {
                "user_beamformers": placement.from_grid(part["beamformers"]),
                "serving": placement.cell,
                "slot": placement.slot,
            }
        for name, values in part.items():
            if name not in results:
                results[name] = np.empty((len(share), *values.shape[1:]), values.dtype)
            if share:
                results[name][flat - share.start] = values
        observe(int(flat[-1]) + 1 - share.start, len(share))
    results = {name: processes.gather(x, layout.problems) for name, x in results.items()}
    users = results["rates"].shape[1:]
    levels = {
        name: x for name, x in {"power": file.power, "noise": file.noise}.items() if np.ndim(x)
    }
    if "power" in levels:
        levels["power"] = np.broadcast_to(file.power, (layout.problems, layout.size("bs")))
    for name, x in (file.arrays | levels).items():
        core = users + x.shape[2:] if fields.has_users(name) else x.shape[1:]
        results[name] = x.astype(float).reshape(-1, *core)
    results = {name: x.reshape(layout.batch_shape + x.shape[1:]) for name, x in results.items()}
    return results | receivers.per_subcarrier(results, layout)


def _ran(method: str, solution: Solution) -> np.ndarray:
    return np.vectorize(lambda names: method in names.split(", "), [bool])(solution.methods)


def largest_array_bytes(
    file: ChannelFile, options: dict[str, Any], with_receivers: bool = False
) -> int:
    size = file.layout.size
    sizes = Sizes(file.placement.cells, file.placement.slots, size("rx"), size("tx"))
    if file.served_by is not None:
        sizes = sizes._replace(tx=size("bs") * size("tx"))
    rows = max(sizes.tx, with_receivers * file.layout.longest_subband * sizes.rx)
    entries = sizes.cells * sizes.users * rows * choose_streams(options.get("streams"), sizes)
    return file.layout.problems * entries * (16 if options.get("precision") == "double" else 8)


def write(
    path: Path, results: dict[str, Any], file: ChannelFile, method: str, options: dict[str, Any]
) -> None:
    """Cells and slots count from 1 in a `.mat` file and from 0 in a `.npz`."""
    results = {name: x for name, x in results.items() if name not in FINISHERS}
    first = int(path.suffix.lower() == ".mat")
    settings = {
        "method": registry.canonical(method),
        **{name: getattr(file, name) for name in ("power", "noise") if name not in results},
        "streams": results["beamformers"].shape[-1],
        "layout": " ".join(file.layout.axes),
    }
    files = [str(path) for path in file.paths]
    source = {"file": files[0], "variable": file.name, "serving": file.serving_rule}
    added = {"files": files} if len(files) > 1 else {}
    counted: dict[str, Any] = {
        name: results[name] + first for name in ("serving", "slot") if name in results
    }
    if file.layout.picked:
        counted["picked_users"] = np.array(file.layout.picked[0]) + first
    if file.layout.conjugate:
        settings["conjugate"] = True
    # A result gets the oldest version that can hold it, so that older readers still take it.
    version = max(field.version for name, field in fields.FIELDS.items() if name in results)
    version = max(version, 4 * ("total_power" in results))
    reading = (added, file.layout.subband, file.layout.picked, file.layout.conjugate)
    if version > 1 or any(reading) or "objective" in options or "sinr" in results:
        version = max(version, 2)
        settings["subband"] = file.layout.subband or 1
        settings["objective"] = options.get("objective", objectives.SUM_RATE)
    header = {
        "format_version": version,
        "index_base": first,
        "settings": json.dumps(options | settings | source | added, default=str),
    }
    storage.write_arrays(path, results | counted | settings | header)
