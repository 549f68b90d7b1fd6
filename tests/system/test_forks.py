import subprocess
import sys

from tests.support import PATIENCE, needs_linux

SCRIPT = """
import os, signal, numpy as np, deepfp_jax as dfp

def solve():
    return dfp.precode(np.ones((2, 1, 1)), 1.0, 1.0, method="mrt").rates.sum()

def in_a_fork():
    if os.fork() == 0:
        signal.alarm(60)
        try:
            print(round(solve()), flush=True)
        except dfp.InputError as error:
            print(error, flush=True)
        os._exit(0)
    os.wait()

dfp.precode
in_a_fork()
solve()
in_a_fork()
print(round(solve()))
"""


@needs_linux
def test_a_fork_is_refused_only_once_jax_has_started():
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True, timeout=PATIENCE)
    before, after, parent = printed.splitlines()
    assert before == parent == "2" and "multiprocessing_context='spawn'" in after
