"""What a release stored keeps opening. Never regenerate a fixture; add a new one."""

import json
import re
import shutil

import chex
import numpy as np
import pytest
from scipy import io

import deepfp_jax as dfp
from deepfp_jax.algorithms import models, registry
from deepfp_jax.evaluation import compare
from deepfp_jax.evaluation.paper import report
from deepfp_jax.evaluation.paper.lab import BUDGETS, Claim, Section
from deepfp_jax.sources.options import as_flags, with_values
from deepfp_jax.training import run_folder
from deepfp_jax.training.config import TrainConfig, resolve
from deepfp_jax.training.shipped import RECIPES
from tests.support import FIXTURES, ROOT


@pytest.fixture
def run(tmp_path):
    """A run that was stopped after 2 of its 4 steps."""
    return shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")


def test_channels_model_and_result_v1_agree():
    problem = dfp.load_channels(FIXTURES / "channels-v1.npz").problem
    found = dfp.solve(problem, "deepfp", model=FIXTURES / "model-v1.npz", init="matched")
    for result in (np.load(FIXTURES / "result-v1.npz"), io.loadmat(FIXTURES / "result-v1.mat")):
        assert result["format_version"] == 1
        np.testing.assert_allclose(found.beamformers, result["beamformers"], atol=1e-3)
        np.testing.assert_allclose(found.wsr, result["wsr"].ravel(), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:csi_error with shape")  # As many subbands as drops.
def test_channels_and_result_v2_agree():
    result = np.load(FIXTURES / "result-v2.npz")
    assert (result["format_version"], result["objective"]) == (2, "proportional-fair")
    reading = {"variable": "estimate", "csi_error": "csi_error", "subband": int(result["subband"])}
    problem = dfp.load_channels(FIXTURES / "channels-v2.npz", **reading).problem
    np.testing.assert_array_equal(problem.csi_error, result["csi_error"])
    np.testing.assert_allclose(
        dfp.rates(problem, result["beamformers"]), result["rates"], rtol=1e-4
    )


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.slow
def test_evaluate_still_reports_what_its_json_held(version, cli):
    stored = json.loads((FIXTURES / f"evaluate-v{version}.json").read_text())
    flags = as_flags(stored["settings"] | {"samples": stored["samples"]})
    today = json.loads(cli("evaluate", "--methods", "rzf", "--json", *flags).out)
    assert today | {"methods": None} == stored | {"methods": None}
    for new, old in zip(today["methods"], stored["methods"], strict=True):
        del old["ms_per_problem"]
        for name, value in old.items():
            near = pytest.approx(value, rel=0.01, abs=0.01) if isinstance(value, float) else value
            if name == "fastfp_iterations" and value == 99:  # Its last steps gain a rounding error.
                near = pytest.approx(value, abs=1)
            assert new[name] == near, name


def test_run_v1_resumes_to_the_model_of_its_unbroken_twin(run, cli):
    cli("train", "--resume", "--out", run)
    ours, twin = (dfp.load_model(path).params for path in (run, FIXTURES / "model-v1.npz"))
    chex.assert_trees_all_close(ours, twin, atol=1e-5)


def test_run_v2_keeps_a_level_with_its_unit(tmp_path, cli):
    run = shutil.copytree(FIXTURES / "run-v2", tmp_path / "run")
    assert "--power 100mW" in cli("train", "--resume", "--out", run).out
    chex.assert_trees_all_equal(*(dfp.load_model(x).params for x in (run, FIXTURES / "run-v2")))


@pytest.mark.parametrize(("version", "flag"), [(4, "--plain-gradient"), (5, "--neighbourhood 2")])
def test_a_run_keeps_the_flag_of_its_version(version, flag, tmp_path, cli):
    run = shutil.copytree(stored := FIXTURES / f"run-v{version}", tmp_path / "run")
    assert json.loads((run / "run.json").read_text())["format_version"] == version
    (run / "model.npz").unlink()  # It is written again from the checkpoint and the settings.
    cli("train", "--resume", "--out", run)
    assert dfp.load_model(run).command == dfp.load_model(stored).command
    assert flag in dfp.load_model(run).command


def test_a_plus_model_v1_gives_the_answers_that_it_gave():
    problem = dfp.load_channels(FIXTURES / "channels-v1.npz", noise=1e-10).problem
    found = dfp.solve(problem, model=FIXTURES / "plus-model-v1.npz", iterations=4)
    stored = np.load(FIXTURES / "plus-result-v1.npz")
    np.testing.assert_allclose(found.beamformers, stored["beamformers"], atol=1e-3)
    with pytest.raises(dfp.InputError, match="older design, which does not serve min_rate"):
        dfp.solve(problem, model=FIXTURES / "plus-model-v1.npz", min_rate=1)


def test_a_plus_model_v2_gives_the_answers_that_it_gave():
    problem = dfp.load_channels(FIXTURES / "channels-v1.npz", noise=1e-10).problem
    found = dfp.solve(problem, model=FIXTURES / "plus-model-v2.npz", iterations=4)
    stored = np.load(FIXTURES / "plus-answer-v2.npz")["beamformers"]
    is_idle = dfp.rates(problem, stored)[..., None, None] < 0.01  # Such a stream is exactly zero.
    np.testing.assert_allclose(found.beamformers, np.where(is_idle, 0, stored), atol=1e-3)


@pytest.mark.slow
def test_a_plus_run_v1_resumes_to_its_twin_and_stays_at_version_1(tmp_path, cli):
    run = shutil.copytree(FIXTURES / "plus-run-v1", tmp_path / "run")
    cli("train", "--resume", "--out", run)
    ours, twin = (dfp.load_model(path) for path in (run, FIXTURES / "plus-model-v1.npz"))
    chex.assert_trees_all_close(ours, twin, atol=1e-3)  # A step moves them by 0.02.
    assert json.loads(str(np.load(run / "model.npz")["deepfp_model"]))["format_version"] == 1
    further = resolve(TrainConfig(method="deepfp-plus", init_from=str(run)))
    assert further.channels.simulated.scenario == "mixed"


def test_reproduce_cache_v1_is_reused_beside_new_sections(tmp_path, monkeypatch):
    cache = shutil.copytree(FIXTURES / "reproduce-v1", tmp_path / "cache")
    (tmp_path / "table-2.csv").touch()

    def from_the_cache(lab):
        (fastfp,) = lab.measure([compare.Entry("fastfp")], 4, timed=True, cells=1)
        claim = Claim("Four problems", np.count_nonzero(fastfp.wsr > 1) == np.int64(4), "")
        return Section("New", "", [{"rate": fastfp.wsr.mean()}], claims=[claim])

    monkeypatch.setattr(compare, "measure", lambda *_: pytest.fail("measured again"))
    monkeypatch.setitem(report.EXPERIMENTS, "users", from_the_cache)
    text = report.reproduce(["users"], BUDGETS["quick"], tmp_path, cache).read_text()
    assert "## Table II: one cell" in text
    assert re.search(r"Four problems +\| yes", text)


def test_newer_versions_ask_for_an_upgrade(run, refusal, tmp_path):
    record = run / "checkpoints" / "2" / "record" / "metadata"
    for path, version in ((record, 2), (run / "run.json", 6)):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": version}))
        assert "upgrade" in refusal("train", "--resume", "--out", run)
    stored = dict(np.load(run / "model.npz"))
    header = json.loads(str(stored["deepfp_model"])) | {"format_version": 3}
    np.savez(run / "model.npz", **stored | {"deepfp_model": json.dumps(header)})
    assert "upgrade" in refusal("evaluate", "--checkpoint", run)
    newer = dict(np.load(FIXTURES / "channels-v1.npz")) | {"deepfp_channels_version": 4}
    np.savez(tmp_path / "g.npz", **newer)
    assert "upgrade" in refusal("solve", tmp_path / "g.npz")


def test_damage_is_named_and_nothing_is_deleted(run, refusal):
    for path in (run / "checkpoints" / "2" / "state").rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:20])
    before = set(run.rglob("*"))
    assert "damaged" in refusal("train", "--resume", "--out", run)
    assert set(run.rglob("*")) == before
    stored = dict(np.load(run / "model.npz"))
    name = "mlp/ComplexDense_0/bias"
    for values in (stored[name][:1], stored[name] * np.nan):
        np.savez(run / "model.npz", **stored | {name: values})
        assert "damaged" in refusal("evaluate", "--checkpoint", run)
    (run / "model.npz").write_bytes((run / "model.npz").read_bytes()[:500])
    assert "damaged" in refusal("evaluate", "--checkpoint", run)
    assert "not a model" in refusal("evaluate", "--checkpoint", FIXTURES / "channels-v1.npz")


def test_shipped_models_are_whole_small_and_name_their_command():
    folder = ROOT / "deepfp_jax" / "pretrained"
    assert sum(path.stat().st_size for path in folder.iterdir()) < 12e6
    assert {path.stem for path in folder.iterdir()} == set(RECIPES)
    for name, recipe in RECIPES.items():
        command = resolve(with_values(TrainConfig(), recipe), resumed=True).command()
        assert dfp.load_model(name).command == command
    for method in (name for name in dfp.methods() if registry.lookup(name).learned):
        for cells in (1, 7):
            assert f"--method {method} " in models.shipped_model(method, cells).command


def test_a_literal_model_v2_gives_the_answers_that_it_gave():
    problem = dfp.load_channels(FIXTURES / "channels-v1.npz").problem
    found = dfp.solve(problem, "deepfp", model=FIXTURES / "lambda-model-v2.npz", init="matched")
    stored = io.loadmat(FIXTURES / "receivers-result-v2.mat")
    assert stored["format_version"] == 2
    for name, values in dfp.separate_streams(problem, found.beamformers)._asdict().items():
        np.testing.assert_allclose(values, stored[name], atol=1e-3 * abs(stored[name]).max())


def test_channels_and_results_v3_agree():
    channels = dfp.load_channels(FIXTURES / "channels-v3.npz")
    found = dfp.solve(channels.problem, "rzf")
    for result in (np.load(FIXTURES / "result-v3.npz"), io.loadmat(FIXTURES / "result-v3.mat")):
        assert result["format_version"] == 3
        np.testing.assert_array_equal(
            channels.in_file_order(channels.problem.served_by), result["served_by"]
        )
        for name in ("beamformers", "rates"):
            in_order = channels.in_file_order(getattr(found, name))
            np.testing.assert_allclose(in_order, result[name], atol=1e-3)


def test_a_result_v4_keeps_its_cap_on_the_streams():
    result = np.load(FIXTURES / "result-v4.npz")
    assert result["format_version"] == 4
    problem = dfp.load_channels(FIXTURES / "channels-v1.npz").problem
    found = dfp.solve(problem, "zf-greedy", max_streams=result["max_streams"])
    np.testing.assert_allclose(found.beamformers, result["beamformers"], atol=1e-3)


@pytest.mark.parametrize("run", sorted(path.name for path in FIXTURES.glob("*run-v*")))
def test_every_stored_run_opens_with_its_settings(run):
    stored = run_folder.read_settings(FIXTURES / run)
    model = dfp.load_model(FIXTURES / run)
    assert vars(model.architecture) == stored["architecture"]
    assert with_values(TrainConfig(), stored["config"]).command() == model.command
