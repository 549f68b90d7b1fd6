import os

# Tests compile hundreds of tiny programs and time none of them.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"

import pytest
from hypothesis import settings

from deepfp_jax.cli.main import main
from deepfp_jax.system import runtime

runtime.use_cpu_devices(2)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Runs a command that must succeed, and returns what it printed."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return printed

    return run


@pytest.fixture
def refusal(capsys):
    """Runs a command that must fail with one error line, and returns that line."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        lines = capsys.readouterr().err.splitlines()
        assert code == 1
        assert [line for line in lines if line.startswith("error: ")] == lines[-1:]
        return lines[-1]

    return run
