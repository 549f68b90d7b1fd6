"""Runs a function of a whole batch from the host, as one program that is kept like the others."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from deepfp_jax.solving.runtime import compiling, placing, programs


def run(function: Callable[..., list], double: bool, *arguments: Any) -> list[np.ndarray]:
    """`function` has `modules`, as `plan.Solve` does."""
    mesh, loads = placing.mesh_of(1), compiling.loads_programs()

    def build(outdated: compiling.Program | None) -> compiling.Program:
        jitted = jax.jit(function, keep_unused=True)
        if not loads:
            return compiling.Jitted(jitted)
        return compiling.load(jitted, function, arguments, mesh, {}, outdated)

    with jax.enable_x64(double):
        arguments = jax.device_put(arguments, mesh.devices.flat[0])
        start = operator.methodcaller("start", *arguments)
        return list(programs.call(function, (mesh, loads), arguments, build, start)[1])
