"""Hostile or oversized input is refused, at once and in words."""

import subprocess
import sys

import pytest

import odeml
from tests.fuzzing import outcome
from tests.support import DECAY, decay_data


def test_mutated_input_gives_a_result_or_an_odeml_error(tmp_path):
    accepted = [outcome(seed, tmp_path / "input") for seed in range(600)]
    assert 0.1 < sum(accepted) / len(accepted) < 0.9


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state x\nx' = 9^9^9^9", "too large"),
        ("state x\nx' = " + "(" * 10_000 + "1" + ")" * 10_000, "the limit is 60"),
        ("state x[1..1e9]", "the limit is 10,000"),
        ("state x\nx' = " + "-" * 10_000 + "1", "nested more than"),
        ("state x\nx' = sum(sum(sum(x for i in 1..9999) for j in 1..9999) for k in 1..9999)", "terms when its loops"),
        ("#" * 600_000, "longer than the limit"),
    ],
    ids=["power", "brackets", "array", "signs", "loops", "file"],
)
def test_refusals_under_a_cap_on_memory_and_time(tmp_path, text, message):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (10**9,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (5, 5))

    (tmp_path / "big.odeml").write_text(text)
    done = subprocess.run(
        [sys.executable, "-m", "odeml", "check", tmp_path / "big.odeml"], capture_output=True, text=True, preexec_fn=cap
    )
    assert done.returncode == 2
    assert message in done.stderr
    assert len(done.stderr) < 2000


@pytest.mark.parametrize("options", [{"alpha": 0.5}, {}, {"method": "constrained"}], ids=str)
def test_a_grid_that_cannot_fit_in_memory(options):
    with pytest.raises(odeml.OptionError, match=r"unknowns needs about .* GB.*raise 'dt'"):
        odeml.fit(odeml.parse(DECAY), decay_data(), dt=1e-11, **options)


def test_a_table_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("odeml.data.files.MOST_BYTES", 10**6)
    (tmp_path / "big.csv").write_text("t,x\n" + "1,2\n" * 300_000)
    with pytest.raises(odeml.DataError, match="larger than the limit of 1 MB"):
        odeml.fit(odeml.parse(DECAY), tmp_path / "big.csv")


def test_a_stated_noise_of_zero():
    model = odeml.parse(DECAY.replace("observe x", "input s\nobserve x ~ normal(s)"))
    with pytest.raises(odeml.DataError, match="not positive at t = 1"):
        odeml.fit(model, {"t": [0, 1, 2], "x": [4, 2, 1], "s": [1, 0, 1]})
