"""The `.m` files, run in Octave."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import deepfp_jax as dfp
from tests import pages
from tests.matlab.octave import FUNCTIONS, SCRIPTS, failure, needs_octave, run
from tests.support import ROOT, normal, slow_except

H = normal(0, 3, 4, 2)  # user, tx, draw
AWKWARD = """it's a "dir" $(touch hacked) `touch hacked` [1]; ü"""


def stand_in(path, script):
    path.parent.mkdir(parents=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


def test_matlab_path_prints_the_folder_of_the_functions(cli):
    assert cli("matlab-path").out == f"{FUNCTIONS}\n"
    assert "matlab-path" in cli("--help").out


def test_matlab_path_says_how_to_point_to_the_command_unless_that_would_join_the_folder():
    command = [sys.executable, "-m", "deepfp_jax", "matlab-path"]
    apart = subprocess.run(command, capture_output=True, text=True, env={"PATH": ""})
    assert apart.stderr.splitlines()[-1] == f"setenv('DEEPFP_COMMAND', '{SCRIPTS / 'deepfp'}')"
    merged = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
    assert merged == apart.stdout == f"{FUNCTIONS}\n"


@needs_octave
@pytest.mark.slow
def test_a_gpu_array_is_gathered(tmp_path):
    (kind := tmp_path / "@gpuArray").mkdir()
    (kind / "gpuArray.m").write_text(
        "function a = gpuArray(x)\na = class(struct('x', x), 'gpuArray');\nend"
    )
    (kind / "gather.m").write_text("function x = gather(a)\nx = a.x;\nend")
    code = """[~, one] = deepfp_precode(gpuArray(1), gpuArray(3), 1, 'method', 'mrt');
[~, two] = deepfp_solve({gpuArray([1 0]), [0 0]; [0 0], [0 1]}, 3, 1, 'method', 'mrt');
assert([one; two], [2; 2; 2], 1e-5);"""
    run(tmp_path, code)


def test_the_functions_use_none_of_octaves_own_syntax():
    own = r'[#!]|\+\+|[-+*/]=|\bend(if|for|while|function|_)|\b(printf|puts|unwind_protect)\b|"'
    for path in FUNCTIONS.rglob("*.m"):
        code = re.sub(r"(?<![\w)}])'[^']*'|%.*", "", path.read_text(encoding="ascii"))
        assert re.findall(own, code) == [], path


@needs_octave
def test_a_matrix_among_awkward_paths_and_texts_which_reach_no_shell(tmp_path):
    folder = tmp_path / AWKWARD
    shutil.copytree(FUNCTIONS, folder / "functions")
    (folder / "temporary").mkdir()
    (folder / "deepfp").symlink_to(SCRIPTS / "deepfp")
    code = f"""
[W, rates, info] = deepfp_precode(H, 10, 1, 'weights', [1 2 3], 'Method', 'rzf');
gains = abs(H(:, :, 2) * W(:, :, 2)) .^ 2;
assert(info.sinr(:, 2), diag(gains) ./ (sum(gains, 2) - diag(gains) + 1), -1e-4);
assert(info.status, [0 0]);
{failure("deepfp_precode(H, 10, 1, 'method', [getenv('AWKWARD'), ' %s'])")}"""
    places = {"TMPDIR": folder / "temporary", "DEEPFP_COMMAND": folder / "deepfp"}
    left = run(tmp_path, code, {"H": H}, folder / "functions", AWKWARD=AWKWARD, **places)
    wanted = dfp.precode(H, 10, 1, [1, 2, 3], layout="user tx batch", method="rzf")
    np.testing.assert_allclose(left["W"], np.moveaxis(wanted.precoder, 0, -1), atol=1e-5)
    np.testing.assert_allclose(left["rates"], wanted.rates.T, atol=1e-5)
    with pytest.raises(dfp.InputError) as in_python:
        dfp.precode(H, 10, 1, method=f"{AWKWARD} %s")
    assert f"deepfp:input {in_python.value}\n" in left["printed"]
    assert list((folder / "temporary").iterdir()) == list(tmp_path.rglob("hacked")) == []


@needs_octave
def test_the_command_is_found_or_the_error_says_how_to_point_to_it(tmp_path):
    call = failure("deepfp_precode(1, 1, 1)")
    code = f"setenv('PATH', pwd); {call} setenv('DEEPFP_COMMAND', 'absent'); {call}"
    printed = run(tmp_path, code)["printed"]
    assert "cannot find the deepfp command; say where it is with setenv('DEEPFP_COMMAND'" in printed
    assert "DEEPFP_COMMAND is absent, which is not a file" in printed
    installed = tmp_path / "env" / "lib" / "python3.12" / "site-packages" / "deepfp_jax" / "matlab"
    shutil.copytree(FUNCTIONS, installed)
    stand_in(tmp_path / "env" / "bin" / "deepfp", 'echo "libraries: $LD_LIBRARY_PATH."; exit 3')
    (temporary := tmp_path / "temporary").mkdir()
    code = f"""setenv('LD_LIBRARY_PATH', '/matlab/sys/os/glnxa64:/cuda'); {call}
assert(getenv('LD_LIBRARY_PATH'), '/matlab/sys/os/glnxa64:/cuda');"""
    printed = run(tmp_path, code, functions=installed, TMPDIR=temporary)["printed"]
    assert "env/bin/deepfp gave no answer (exit status 3)" in printed
    assert "libraries: /cuda." in printed
    assert list(temporary.iterdir()) == []


@needs_octave
def test_arguments_that_cannot_be_sent_are_named(tmp_path):
    refusals = {
        "deepfp_precode(1, 1)": "needs three arguments",
        "deepfp_solve('h.mat', 1, 1)": "H is empty or not numeric",
        "deepfp_precode(1, 1, 1, [1 2])": "an option has no value",
        "deepfp_precode(1, 1, 1, 'a b', 2)": "argument 4 is not the name of an option",
        "deepfp_solve(1, 1, 1, 'weights', {1})": "weights is a cell",
    }
    lines = run(tmp_path, "".join(map(failure, refusals)))["printed"].splitlines()
    for line, words in zip(lines, refusals.values(), strict=False):
        assert line.startswith("deepfp:input") and words in line


@needs_octave
@pytest.mark.slow
def test_what_octave_holds_besides_full_doubles(tmp_path):
    code = """
[W, rates] = deepfp_precode(sparse(eye(2)), 2:4:6, int8(1), 'method', 'zf', 'weights', []);
assert(size(W), [2 2 2]); assert(rates, [1 2; 1 2], 1e-5);
[w, rate] = deepfp_precode(single([3 4i]), 1, 1, 'method', 'mrt');
assert(size(w), [2 1]); assert(rate, log2(26), 1e-5); assert(class(w), 'double');
[V, rates, info] = deepfp_solve({[2 0], [0 0]; [0 0], [0 1]}, [1 3], 1, 'method', 'mrt', ...
                                'serving', logical(eye(2)));
assert(size(V), [2 1 2]); assert(rates, log2([5; 4]), 1e-5); assert(info.serving, [1; 2]);
deepfp_precode([1 1i; 1 2; 3 1], 1, 1, 'layout', 'tx user', 'min_rate', 20);
[message, identifier] = lastwarn();
"""
    left = run(tmp_path, code)
    assert "pass 'conjugate', true" in left["printed"]
    assert left["identifier"] == ["deepfp:warning"]
    assert left["message"][0].startswith("status 4 (MIN_RATE_UNMET) in 1 of 1 draws")


@needs_octave
@pytest.mark.slow
@pytest.mark.parametrize("name", ["deepfp_precode.m", "deepfp_solve.m"])
def test_the_example_in_the_help(name, tmp_path):
    example = re.search(r"Example:\n(.*?)%\n", (FUNCTIONS / name).read_text(), re.S)[1]
    assert run(tmp_path, example.replace("%", ""))["rates"].sum() > 1


@needs_octave
@pytest.mark.parametrize("page", slow_except(filter(pages.matlab, pages.PAGES)))
def test_the_manuals_examples(page, tmp_path):
    left = run(tmp_path, pages.matlab(page).replace("FOLDER", str(FUNCTIONS)))
    assert "warning" not in left["printed"]
    assert left["rates"].mean() > 1


@needs_octave
@pytest.mark.slow
def test_the_example_file(tmp_path):
    assert "user 5" in run(tmp_path, (ROOT / "examples/matlab_example.m").read_text())["printed"]
