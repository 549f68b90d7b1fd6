import csv
import dataclasses
import json
import shlex

import jax
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.algorithms import models
from deepfp_jax.algorithms.base import Architecture, History
from deepfp_jax.files.channel_file import ChannelFile
from deepfp_jax.scenarios import mixed_conditions
from deepfp_jax.sources.file_source import FileSource
from deepfp_jax.sources.options import with_values
from deepfp_jax.sources.selection import select
from deepfp_jax.training import step
from deepfp_jax.training.batches import Feed
from deepfp_jax.training.config import TrainConfig, resolve, schedule_of
from deepfp_jax.training.loop import train
from deepfp_jax.training.losses import guidance, loss
from tests.support import TINY_NETWORK, TINY_RUN, channels, normal

TINY = {
    flag[2:].replace("-", "_"): n for flag, n in zip(TINY_RUN[::2], TINY_RUN[1::2], strict=True)
}


def config(**settings):
    return with_values(TrainConfig(), TINY | {"steps": 40, "validate_every": 20} | settings)


def flat(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return folder, train(config(), folder)


def test_hybrid_training_raises_the_rate_and_keeps_the_best(run):
    folder, outcome = run
    assert outcome.rows[-1].validation_wsr > 1.01 * outcome.rows[0].validation_wsr
    with (folder / "metrics.csv").open() as file:
        assert [int(row["step"]) for row in csv.DictReader(file)] == [0, 20, 40]
    assert (folder / "curve.png").stat().st_size > 1000
    settings = outcome.config
    feed = Feed(select(settings.channels, 0, True), outcome.model, schedule_of(settings))
    assert feed.validate(dfp.load_model(folder)) == max(r.validation_wsr for r in outcome.rows)


@pytest.mark.slow
def test_the_observer_learns_which_steps_compiled(tmp_path):
    seen = []
    train(config(steps=20), tmp_path, observe=lambda *report: seen.append(report[3]))
    assert np.flatnonzero(seen).tolist() == [1, 3]  # the first of each stage


@pytest.mark.parametrize("stop", [3, 27])
@pytest.mark.slow
def test_resuming_after_ctrl_c_equals_an_unbroken_run(run, tmp_path, stop):
    def interrupt(done, *_):
        if done == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(config(), tmp_path, observe=interrupt)
    resumed = train(TrainConfig(), tmp_path, resume=True)
    np.testing.assert_array_equal(flat(resumed.model.params), flat(run[1].model.params))
    assert [r.loss for r in resumed.rows] == [r.loss for r in run[1].rows]


def test_a_run_is_never_overwritten_or_changed_unasked(run, refusal):
    before = (run[0] / "model.npz").read_bytes()
    assert "--overwrite" in refusal("train", "--out", run[0], *TINY_RUN)
    assert "--steps 7 differs" in refusal("train", "--out", run[0], "--resume", "--steps", 7)
    assert "at least 1" in refusal("train", "--out", run[0], "--overwrite", "--cells", 0)
    assert (run[0] / "model.npz").read_bytes() == before


@pytest.mark.slow
def test_unsupervised_continues_from_supervised_and_the_printed_command_works(tmp_path, cli):
    first = train(config(stage="supervised"), tmp_path / "a")
    assert first.rows[-1].loss < first.rows[1].loss
    flags = ("--stage", "unsupervised", "--steps", 1, "--init-from", tmp_path / "a", *TINY_RUN)
    printed = cli("train", "--out", tmp_path / "b", *flags).out
    assert f"{max(r.validation_wsr for r in first.rows):.3f} at the start" in printed
    report = json.loads(cli(*shlex.split(printed.splitlines()[-1])[1:], "--json").out)
    assert report["methods"][0]["iterations"] == 2


@pytest.mark.slow
def test_non_finite_gradients_are_skipped_and_counted(tmp_path, monkeypatch):
    examples = Feed.examples

    def poisoned(self, turn, supervised):
        batch = examples(self, turn, supervised)
        batch.instance.channels[: {5: 1, 6: 2}.get(turn, 0)] = np.nan
        return batch

    monkeypatch.setattr(Feed, "examples", poisoned)
    outcome = train(config(), tmp_path)
    assert outcome.rows[-1].skipped == 3
    assert outcome.rows[-1].validation_wsr > 1.01 * outcome.rows[0].validation_wsr


@pytest.mark.parametrize("supervised", [True, False])
@pytest.mark.slow
def test_the_step_direction_is_the_gradient_of_complex_parameters(supervised):
    settings = resolve(config())
    shape = Architecture("deepfp", 2, 4, "scaled", 2, 4, 1)
    params = jax.tree.map(lambda x: 0.3 * normal(x.size, *x.shape), models.initial_params(shape, 0))
    nudge = jax.tree.map(lambda x: normal(x.size + 1, *x.shape), params)
    feed = Feed(
        select(settings.channels, 0, True), models.Model(shape, params), schedule_of(settings)
    )
    feed.double = True
    example = jax.tree.map(lambda x: x[0], feed.examples(0, supervised))
    with jax.enable_x64():
        value = jax.jit(loss, static_argnums=0)
        direction = jax.jit(step.problem_gradient, static_argnums=0)(feed.rollout, params, example)[
            0
        ]

        def slope(way):
            ends = (jax.tree.map(lambda p, d, t=t: p + t * d, params, way) for t in (1e-6, -1e-6))
            return np.subtract(*(float(value(feed.rollout, end, example)) for end in ends)) / 2e-6

        # The direction has unit norm, so the slope along it is the gradient's norm.
        predicted = slope(direction) * np.vdot(flat(direction), flat(nudge)).real
        assert slope(direction) > 0
        assert slope(nudge) == pytest.approx(predicted, rel=1e-5)


@pytest.mark.parametrize("method", ["fastfp-dnn", "iaidnn", "gcn-wmmse"])
@pytest.mark.slow
def test_every_other_learned_method_trains(method, tmp_path):
    settings = config(method=method, steps=2, cells=1, validation_size=2)
    outcome = train(settings, tmp_path)
    assert outcome.rows[-1].skipped == 0
    assert outcome.rows[-1].validation_wsr != outcome.rows[0].validation_wsr


@pytest.mark.slow
def test_plus_trains_under_every_condition_at_once(tmp_path, monkeypatch):
    (part,) = (part for part in mixed_conditions.PARTS if len(part.conditions) == 4)
    part = part._replace(practice=mixed_conditions.Practice(True, True, guide_starts=1))
    monkeypatch.setattr(mixed_conditions, "PARTS", (part,))
    settings = {"layers": 2, "hidden": 4, "steps": 60, "validation_size": 16, "validate_every": 60}
    outcome = train(TrainConfig(method="deepfp-plus", learning_rate=0.02, **settings), tmp_path)
    assert outcome.rows[-1].skipped == 0
    assert outcome.rows[-1].validation_wsr > outcome.rows[0].validation_wsr


def test_guidance_raises_a_silent_user_only_where_the_guide_is_ahead():
    def slope(guide):
        def value(rates):
            history = History(rates.sum((1, 2)), None, None, rates)
            return guidance(history, np.ones((1, 2)), np.array([guide]))

        return jax.grad(value)(np.array([[[1.0, 1.0]], [[8.0, 1e-3]]]))[1, 0]

    assert slope([5.0, 5.0])[1] < -100
    assert not slope([4.0, 3.0]).any()


def test_a_file_is_split_between_drops_without_overlap(tmp_path):
    np.save(tmp_path / "h.npy", channels(batch=(10, 3)))
    source = FileSource(ChannelFile(tmp_path / "h.npy", power=1, noise=1), None, divided=True)
    marks = np.load(tmp_path / "h.npy")[..., 0, 0, 0, 0, 0]
    for split, drops in [("train", marks[:8]), ("validation", marks[8]), ("test", marks[9])]:
        problem = source.problems(split, range(source.available(split)))
        assert set(problem.channels[:, 0, 0, 0, 0, 0]) == set(drops.ravel())


@pytest.mark.slow
def test_fine_tuning_a_shipped_model_on_a_file(tmp_path, cli):
    cli("generate", "--out", tmp_path / "g.h5", "--samples", 20, *TINY_NETWORK)
    flags = ("--data", tmp_path / "g.h5", "--init-from", "shipped", "--steps", 2)
    printed = cli("train", "--out", tmp_path / "run", *flags).out
    shipped, tuned = models.shipped_model("deepfp", 2), dfp.load_model(tmp_path / "run")
    assert dataclasses.asdict(tuned.architecture) == dataclasses.asdict(shipped.architecture)
    assert abs(flat(tuned.params) - flat(shipped.params)).max() < 0.01
    command = shlex.split(printed.splitlines()[-1])[1:]
    assert json.loads(cli(*command, "--json", "--methods", "deepfp").out)["samples"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [2, 64], ids=["one by one", "in groups"])
def test_a_plain_gradient_is_that_of_the_batchs_mean_loss(batch_size, tmp_path):
    plain = config(stage="unsupervised", steps=1, plain_gradient=True, batch_size=batch_size)
    settings = resolve(plain)
    shape = Architecture("deepfp", 2, 4, "scaled", 2, 4, 1)
    model = models.Model(shape, models.initial_params(shape, 0))
    feed = Feed(select(settings.channels, 0, True), model, schedule_of(settings))
    examples = feed.examples(0, False)

    def mean_loss(params):
        return jax.vmap(lambda example: loss(feed.rollout, params, example))(examples).mean()

    wanted = np.conj(flat(jax.jit(jax.grad(mean_loss))(model.params)))
    seen, apply = [], step.apply

    def spy(schedule, params, state, gradient):
        jax.debug.callback(lambda direction: seen.append(flat(direction)), gradient.direction)
        return apply(schedule, params, state, gradient)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(step, "apply", spy)
        train(settings, tmp_path)
    np.testing.assert_allclose(seen[0] / settings.batch_size, wanted, rtol=1e-2, atol=1e-6)
    assert json.loads((tmp_path / "run.json").read_text())["format_version"] == 4
