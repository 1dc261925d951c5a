"""The arithmetic behind the benchmark tables, and that the commands run. Nothing here is timed."""

import math
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks import (
    calibration,
    cases,
    checks,
    coverage,
    event_coverage,
    floor,
    kernels,
    measure,
    peers,
    scaling,
    tables,
)
from benchmarks.__main__ import main
from benchmarks.measure import Measurement, distance
from jmstats import JointModel, simulate


def test_distance_is_the_largest_gap_in_the_standard_errors_of_the_maximum():
    run = Measurement(estimates=[1.0, 5.0], errors=[9.0, 9.0])
    assert distance(run, Measurement(estimates=[1.5, 2.0], errors=[0.25, 3.0])) == 2
    assert math.isnan(distance(run, Measurement(estimates=[1, 5], errors=[1, 1], converged=False)))


def test_growth_is_stated_for_ten_times_the_subjects(capsys):
    runs = {100: Measurement(seconds=1, memory=2e6), 10_000: Measurement(seconds=144, memory=5e7)}
    scaling.print_growth("Growth", runs)
    last_row = capsys.readouterr().out.splitlines()[-1].replace(" ", "")
    assert last_row == "|10,000|144s|50|12|5|"


def test_a_peer_stopped_at_the_limit_gives_a_lower_bound():
    script = "import sys, time; open(sys.argv[1] + '/started', 'w').close(); time.sleep(60)"
    run = peers.run_peer([sys.executable, "-c", script], {}, cases.simulated(5), 0.1)
    assert tables.seconds(run) == "more than 0.1 s"
    assert tables.ratio(run, Measurement(seconds=0.01)) == "more than 10"


def test_a_peer_that_fails_gives_its_reason_and_no_ratio():
    run = peers.run_peer([sys.executable, "-c", "1 / 0"], {}, cases.simulated(5), 60)
    assert "division by zero" in tables.seconds(run)
    assert tables.ratio(run, Measurement(seconds=1)) == ""


def test_the_coverage_table_averages_the_fits_and_counts_those_left_out(capsys):
    columns = ["estimate", "opg se", "opg covers"]
    fits = [pd.DataFrame([row], ["a"], columns) for row in ([1, 1, 1], [2, 2, 1], [3, 6, 0])]
    coverage.report("Study", pd.Series({"a": 1.5}), [*fits, "did not converge"], ("opg",))
    text = capsys.readouterr().out
    assert "|`a`|1.5|0.5000|1.0000|3.0000|66.7|" in text.replace(" ", "")
    assert "Left out, 1 of 4: did not converge" in text


def test_a_replicate_of_a_coverage_study_has_every_parameter():
    fit = coverage.replicate({}, 300, ("opg",), 0)
    assert fit.shape == (15, 3)
    assert fit["opg covers"].sum() >= 12


def test_event_coverage_counts_misses_warnings_and_fits_left_out(capsys):
    def fit(index, error, covers, *remarks):
        rows = [[error, 2, covers], [-error, 2, 1]]
        found = pd.DataFrame(rows, ["a", "log cumulative1(1)"], ["error", "se", "covers"])
        return event_coverage.Replicate(index, found, list(remarks))

    fits = [fit(0, 1, 1), fit(1, 3, 1, "Warned: x"), fit(2, 5, 0), fit(3, np.inf, 0)]
    fits[2].found.loc["log cumulative1(1)", "se"] = 21
    row = event_coverage.report("Study", [*fits, event_coverage.Replicate(4, None, ["Left out"])])
    text = capsys.readouterr().out
    assert "|`a`|1.50|2.0000|2.0000|50.0|" in text.replace(" ", "")
    assert "1 (i = 3): An estimate" in text
    assert "1 (i = 2): A standard error is over 10" in text
    assert "1 (i = 4): Left out" in text
    assert (row["Fits"], row["Warned"], row["Outside 92 to 98"]) == ("4 of 5", "1", "2 of 2")
    assert (row["Parameters cover"], row["Baselines cover"]) == ("50.0 to 50.0", "100.0 to 100.0")


@pytest.mark.parametrize("kind", ["unspecified", "weibull", "piecewise", "spline"])
def test_the_true_cumulative_hazard_ends_at_the_default_mean(kind):
    sim = simulate(100, baseline=kind, seed=1)
    assert event_coverage.true_cumulative(sim, 2, 5.0) == pytest.approx(5 * 0.1)


def test_a_replicate_of_event_coverage_has_the_parameters_and_the_baselines():
    _, found, remarks = event_coverage.replicate(cases.EVENT_DESIGNS["competing-weibull"], 300, 0)
    assert not remarks
    assert found.shape == (15 + 4 + 6, 3)
    assert (found["covers"] == 1)[found["error"].abs() < found["se"]].all()
    assert (found["error"].abs() < 4 * found["se"]).all()


def test_instructions_are_counted_by_their_width():
    x86 = "\tvfmadd213pd\t%zmm1, %zmm2, %zmm0\n\tvmulpd\t(%rax), %ymm1, %ymm1\n"
    x86 += "\tvaddsd\t%xmm0, %xmm1, %xmm1\n\tvmovupd\t%zmm0, (%rax)\n"
    assert kernels.count_instructions(x86) == {8: 1, 4: 1, 1: 1}
    arm = "\tfmla\tv0.2d, v1.2d, v2.2d\n\tfmul.2d\tv0, v1, v2\n\tfadd\td0, d1, d2\n"
    assert kernels.count_instructions(arm) == {2: 2, 1: 1}


def test_the_floor_counts_each_subject_once_a_pass():
    case = cases.simulated(1000)
    model = JointModel.from_formula(**case.formulas, data=case.long, surv_data=case.surv)
    nodes, subjects = floor.count_nodes(model)
    # The first pass has no association, and so no nodes.
    assert subjects == 1000 * (model.fit(cov_type="opg").n_iter - 1)
    assert 9 * subjects < nodes < 200 * subjects


def test_calibration_ranks_every_parameter_and_sees_a_skew(capsys, monkeypatch):
    monkeypatch.setattr(calibration, "_THINNING", 1)
    ranks = calibration.replicate("unspecified", 30, 0)
    assert len(ranks) == 10 and ranks.between(0, 99).all() and ranks.nunique() > 5
    calibration.report("", pd.DataFrame({"even": np.arange(100), "low": np.arange(100) // 2}))
    even, low = (line.split("|")[3] for line in capsys.readouterr().out.splitlines()[-2:])
    assert float(even) == 1 and float(low) < 1e-10


@pytest.mark.slow
def test_baselines_runs_without_r(capsys, monkeypatch):
    monkeypatch.setattr(peers, "r_version", lambda package: None)
    monkeypatch.setattr(measure, "ENGINES", ("NumPy",))
    main(["baselines", "--models", "weibull", "--repeats", "1"])
    text = capsys.readouterr().out
    assert "JM is not installed in R" in text
    assert "From the maximum (SE)" in text


@pytest.mark.slow
def test_speed_runs_without_r_and_draws_its_figure(tmp_path, capsys, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(peers, "r_version", lambda package: None)
    monkeypatch.setattr(measure, "ENGINES", ("NumPy",))
    figure = tmp_path / "speed.png"
    main(["speed", "--sizes", "300", "--repeats", "1", "--figure", str(figure)])
    text = capsys.readouterr().out
    assert "FastJM is not installed in R" in text
    assert "From the maximum (SE)" in text
    assert "failed" not in text
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_replicates_of_the_checks():
    assert checks._pvalues("trend", 1500, 0)["cause1.x2"] < 0.01
    errors = checks._errors("pbc", 400, 0)
    assert len(errors) == 15 and 0.5 < errors.abs().max() < 4
