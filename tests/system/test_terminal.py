"""The estimate of the time left, on a clock that the test sets."""

import types

from deepfp_jax.system import terminal


def test_the_time_left_does_not_count_steps_that_compiled(monkeypatch, capsys):
    clock = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(terminal, "time", types.SimpleNamespace(monotonic=lambda: clock.now))
    with terminal.progress("training") as advance:
        advance(0, 100)
        for done in range(1, 40):
            compiled = done in (1, 20)
            clock.now += 40 if compiled else 2
            advance(done, 100, "", compiled)
    assert capsys.readouterr().err.splitlines() == [
        "training 1/100",
        "training 16/100, about 168 s left",
        "training 20/100",
        "training 35/100, about 130 s left",
    ]
