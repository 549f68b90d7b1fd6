"""The life of the process that answers an Octave's calls."""

import contextlib
import os
import signal
import stat
import subprocess

import psutil
import pytest

from tests.matlab.octave import FUNCTIONS, OCTAVE, SCRIPTS, needs_octave, run
from tests.support import needs_linux, wait_until

pytestmark = [needs_octave, needs_linux]
CALL = "[~, rate] = deepfp_precode(1, {}, 1, 'method', 'mrt'); fprintf('rate %.0f\\n', rate);"
NEGATIVE = "power holds -1; give values zero or more, in linear units (x dBm is 10 ^ (x / 10) mW)"


class Session:
    """An Octave that takes its commands one by one, and survives Ctrl-C."""

    def __init__(self, process, temporary):
        self.process, self.temporary = process, temporary

    def send(self, code):
        self.process.stdin.write(
            f"try, {code} catch e, disp(['rate ', e.message]); end; fflush(stdout);\n"
        )
        self.process.stdin.flush()

    def rate(self, power):
        self.send(CALL.format(power))
        return (
            next(line for line in self.process.stdout if "rate " in line).split("rate ")[1].strip()
        )

    def worker(self):
        (folder,) = self.temporary.glob("deepfp-*")
        return psutil.Process(int((folder / "pid").read_text()))


@contextlib.contextmanager
def session(temporary):
    temporary.mkdir(exist_ok=True)
    path = f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"
    process = subprocess.Popen(
        [OCTAVE, "--no-gui", "--norc", "-qi", "--no-line-editing", "--path", FUNCTIONS],
        env=os.environ | {"PATH": path, "TMPDIR": str(temporary)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        try:
            yield Session(process, temporary)
        finally:
            process.kill()


def has_ended(worker):
    with contextlib.suppress(psutil.NoSuchProcess):
        return worker.status() == psutil.STATUS_ZOMBIE
    return True


class Lasting:
    """Stands for a process in `wait_until`."""

    poll = staticmethod(lambda: None)


def test_one_private_worker_serves_all_calls_and_ends_with_a_killed_octave(tmp_path):
    with session(tmp_path) as octave:
        assert octave.rate(1) == "1"
        worker, (folder,) = octave.worker(), tmp_path.iterdir()
        assert [octave.rate(x) for x in (3, -1, 7)] == ["2", NEGATIVE, "3"]
        assert octave.worker() == worker and worker.net_connections("inet") == []
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        wait_until(lambda: len(list(folder.glob("*.*"))) == 1, octave.process)
        octave.process.kill()
        wait_until(lambda: has_ended(worker), Lasting)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_worker_that_died_is_replaced(ending, tmp_path):
    with session(tmp_path) as octave:
        octave.rate(1)
        (first := octave.worker()).send_signal(ending)
        wait_until(lambda: has_ended(first), octave.process)
        assert octave.rate(3) == "2"
        second = octave.worker()
        octave.send("clear all;")
        wait_until(lambda: has_ended(second), octave.process)
        assert list(tmp_path.iterdir()) == [] and octave.rate(7) == "3"


@pytest.mark.slow
def test_ctrl_c_ends_the_solve_and_its_answer_reaches_no_later_call(tmp_path):
    with session(tmp_path) as octave:
        octave.rate(1)
        (worker := octave.worker()).suspend()
        octave.send(CALL.format(3))
        wait_until(lambda: list(tmp_path.glob("*/2.call")), octave.process)
        octave.process.send_signal(signal.SIGINT)
        wait_until(lambda: not list(tmp_path.iterdir()), octave.process)
        worker.resume()
        assert octave.rate(7) == "3"
        wait_until(lambda: has_ended(worker), octave.process)


@pytest.mark.slow
def test_two_octaves_and_a_forked_one_each_have_their_own(tmp_path):
    with session(tmp_path) as first, session(tmp_path) as second:
        assert (first.rate(1), second.rate(3)) == ("1", "2")
        folders = set(tmp_path.iterdir())
        first.send(
            f"child = feval(@() fork()); if ~child, {CALL.format(7)} exit(); end; waitpid(child);"
        )
        assert [first.rate(15), first.rate(1)] == ["3", "4"]  # The child's line comes first.
        wait_until(lambda: set(tmp_path.iterdir()) == folders, first.process)
        assert len(folders) == 2


@pytest.mark.slow
def test_every_call_warns_anew_and_finds_files_from_the_present_folder(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "w.csv").write_text("weight\n3\n")
    code = """
for n = 1:2, deepfp_precode([1; 1i], 1, 1, 'layout', 'tx user', 'method', 'mrt'); end
cd inner; [~, ~, info] = deepfp_solve(1, 1, 1, 'method', 'mrt', 'weights', 'w.csv'); cd ..
assert(info.wsr, 3, 1e-5);"""
    printed = run(tmp_path, code)["printed"]
    assert printed.count("pass 'conjugate', true") == 2 and "onCleanup" not in printed
