"""CPU cores as JAX devices. Nothing here runs unless the user or the command line asks."""

import os
import sys

from deepfp_jax.errors import InputError
from deepfp_jax.system import machine


def use_all_cores() -> None:
    """Makes every CPU core a JAX device, so that batches are spread over all of them.

    Call it before anything computes with JAX. A container's CPU quota is respected. It also holds
    BLAS to one thread, whose own threads only slow down matrices this small.
    """
    cores = machine.core_count()
    use_cpu_devices(cores)
    if "NPROC" not in os.environ:  # XLA sizes its thread pool by either, and knows no quota.
        os.environ.setdefault("PJRT_NPROC", str(cores))


def use_cpu_devices(count: int) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "scipy.linalg" in sys.modules:  # JAX's LAPACK is SciPy's, and it is already loaded.
        import threadpoolctl

        threadpoolctl.threadpool_limits(1, user_api="blas")
    import jax

    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        raise InputError(
            "JAX has already started; call use_all_cores() before the first computation"
        ) from None
