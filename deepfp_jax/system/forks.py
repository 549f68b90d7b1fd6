"""A process that is forked after JAX has started lacks JAX's threads, and would wait for them."""

import os
import sys

from deepfp_jax.errors import InputError

_lacks_threads = False


def watch() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note)


def require_threads() -> None:
    if _lacks_threads:
        raise InputError(
            "this process was forked after JAX had started, and would hang; start workers by "
            "spawn, as in DataLoader(..., multiprocessing_context='spawn') or "
            "multiprocessing.get_context('spawn'), or solve in the main process"
        )


def _note() -> None:
    """JAX's own `backends_are_initialized` takes a lock, which a lost thread may hold."""
    global _lacks_threads
    _lacks_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
