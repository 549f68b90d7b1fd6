"""The tutorials of `optimise`, and the published optima."""

import numpy as np
import pytest

from benchmarks import goals
from tests.pages import tutorial
from tests.support import needs_shared

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


@needs_shared
@pytest.mark.parametrize("case", ["sensing", "efficiency", "splitting"])
def test_published_optima(case):
    (row,) = goals.CASES[case]()
    assert row["share"] > 99 and row["not OK"] == 0


def test_sensing_tutorial(tmp_path, monkeypatch):
    names = tutorial("sensing.py", 4, tmp_path, monkeypatch)
    gains = names["pattern"](names["target_degrees"], names["found"].precoder)
    assert (gains >= 0.999 * names["gains"][:, None, None]).all()
    ours, shared_time = names["rates"].values()
    assert (ours > 0.999 * shared_time).all() and ours[5].mean() > 1.3 * shared_time[5].mean()


def test_coexistence_tutorial(tmp_path, monkeypatch):
    names = tutorial("coexistence.py", 4, tmp_path, monkeypatch)
    caused = names["interference"](names["G"], np.array([x.precoder for x in names["runs"]])).max(
        -1
    )
    assert (caused <= 1.001 * names["limits"]).all()
    ours, *rivals = (x.mean(1) for x in names["rates"].values())
    assert (ours > 0.999 * np.max(rivals, 0)).all()


def test_efficiency_tutorial(tmp_path, monkeypatch):
    ours, full = tutorial("efficiency.py", 4, tmp_path, monkeypatch)["efficiencies"].values()
    assert (ours > 0.999 * np.maximum.accumulate(full)).all() and (ours[-1] > 2 * full[-1]).all()


def test_rate_splitting_tutorial(tmp_path, monkeypatch):
    split, linear = tutorial("rate_splitting.py", 4, tmp_path, monkeypatch)["rates"].values()
    assert (split > 0.999 * linear).all() and split[-1].mean() > 1.05 * linear[-1].mean()
