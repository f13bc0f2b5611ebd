"""`jaxqp solve`."""

import csv
import json
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest
from samples import SAMPLES

import jaxqp
from jaxqp._cli.conflict import conflict, with_names
from jaxqp._cli.main import main
from jaxqp._cli.table import write_csv


@pytest.fixture
def files(tmp_path):
    for name in ("spar", "lp", "mps"):
        (tmp_path / SAMPLES[name].name).write_text(SAMPLES[name].text)
    return {name: str(tmp_path / sample.name) for name, sample in SAMPLES.items()}


def solve(capsys, *arguments):
    code, printed = main(["solve", "--json", *map(str, arguments)]), capsys.readouterr()
    return code, [json.loads(line) for line in printed.out.splitlines()], printed.err


def test_the_solver_suits_the_curvature_and_a_bad_file_spares_the_others(files, capsys, tmp_path):
    code, rows, errors = solve(
        capsys, files["lp"], files["maxcut"], files["spar"], "--output", tmp_path / "out"
    )
    assert code == 2 and errors.splitlines()[-1].startswith("jaxqp:") and "a.txt: No such file" in errors
    said = [(row["format"], row["sense"], row["solver"], row["status"]) for row in rows]
    assert said == [("lp", "min", "ProjectedNewton", "OPTIMAL"), ("spar", "max", "GlobalSearch", "OPTIMAL")]
    assert [row["value"] for row in rows] == pytest.approx([-13.125, 3.5])
    assert jaxqp.read_solution(tmp_path / "out" / "a.lp.solution.npz").x.tolist() == pytest.approx([2.75, -1])


def test_no_success_exits_with_1_and_stays_valid_json(files, capsys):
    code, [row], _ = solve(capsys, files["mps"], "--maximize")
    assert (code, row["status"], row["bound"], row["gap"]) == (1, "UNBOUNDED", None, None)


def test_a_proof_in_float32_as_a_user_runs_it(files):
    command = [sys.executable, "-m", "jaxqp", "solve", files["spar"], "--minimize", "--prove", "--float32"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "format spar, n = 2, minimize by BranchAndBound" in result.stdout and "OPTIMAL" in result.stdout
    assert "value     -5\n" in result.stdout and "nodes" in result.stderr


def test_a_time_limit_is_a_proofs_unless_a_search_is_asked_for_or_needed(files, capsys, tmp_path):
    ring = tmp_path / "ring.mc"
    ring.write_text("2002 2002\n" + "".join(f"{i + 1} {(i + 1) % 2002 + 1} 1\n" for i in range(2002)))
    _, [small, large], _ = solve(capsys, files["spar"], ring, "--time-limit", 1)
    assert (small["solver"], large["solver"]) == ("BranchAndBound", "GlobalSearch") and large["value"] > 1800
    code, [row], errors = solve(capsys, files["spar"], "--search", "--time-limit", 1)
    assert (code, row["solver"], row["value"]) == (0, "GlobalSearch", 3.5) and "of 1 s, best 3.5" in errors


def test_an_output_that_would_lose_something_is_refused_first(files, capsys, tmp_path):
    jaxqp.write(tmp_path / "p.npz", jaxqp.BoxQP([[1]]))
    for arguments in ([tmp_path / "p.npz"], [files["lp"], files["spar"]]):
        code, rows, errors = solve(capsys, *arguments, "--output", tmp_path / "p.npz")
        assert (code, rows) == (2, []) and "--output" in errors
    assert jaxqp.read(tmp_path / "p.npz").problem.quadratic.tolist() == [[1]]


def test_a_file_with_rows_gets_its_violation_its_conflict_or_a_reason(capsys, tmp_path):
    text = (
        "Minimize\n [ 2 x^2 + 2 y^2 ] / 2\nst\n idle: x - y <= 9\n need: x + y >= 4\nBounds\n x <= 1\n{}End"
    )
    good, bad = tmp_path / "good.lp", tmp_path / "bad.lp"
    good.write_text(text.format(""))
    bad.write_text(text.format(" y <= 2\n"))
    code, [solved, failed], _ = solve(capsys, good, bad)
    assert (code, solved["m"], solved["conflict"], solved["value"]) == (1, 2, None, pytest.approx(10))
    assert solved["violation"] < 1e-12 and failed["violation"] >= 1
    assert (failed["status"], failed["conflict"]) == ("INFEASIBLE", {"rows": ["need"], "bounds": ["x", "y"]})
    assert main(["solve", str(bad)]) == 1
    assert "conflict: rows need and the bounds of x, y\n  violation " in capsys.readouterr().out
    code, rows, errors = solve(capsys, good, "--prove")
    assert (code, rows) == (2, []) and "leave out --prove" in errors
    good.write_text(text.format(" y <= 5\n"))
    code, [solved], _ = solve(capsys, good, "--maximize")
    assert (code, solved["solver"], solved["status"]) == (0, "GlobalSearch", "CONVERGED")
    assert solved["value"] == pytest.approx(26)


def test_a_long_conflict_begins_with_its_largest_multipliers():
    status, weights = np.array([0, jaxqp.Status.INFEASIBLE]), np.array([np.ones(30), -np.arange(30)])
    solution = types.SimpleNamespace(status=status, row_multipliers=weights, multipliers=np.zeros((2, 1)))
    found = conflict(jaxqp.Instance(None, "min", "p"), solution)
    assert found == [None, {"rows": [str(k) for k in range(30, 1, -1)], "bounds": []}]
    assert with_names("  conflict at [1]: rows [1, 2]", found).endswith("13, 12, 11 (9 more)")


def test_a_table_has_names_that_stay_text(capsys, tmp_path):
    names = ["x[0,1]", "=1+1", "@a", " +b", "-c", "-1", "a;=b", 'é "q"']
    problem = jaxqp.BoxQP(np.eye(8), np.arange(-4.0, 4), 0)
    jaxqp.write(tmp_path / "p.npz", jaxqp.Instance(problem, "min", "p", names))
    assert solve(capsys, tmp_path / "p.npz", "--output", tmp_path / "x.csv")[0] == 0
    heading, *rows = csv.reader((tmp_path / "x.csv").read_text("utf-8").splitlines())
    assert heading == ["name", "value", "multiplier"]
    assert [row[0] for row in rows] == ["x[0,1]", "'=1+1", "'@a", "' +b", "'-c", "-1", "a;'=b", 'é "q"']
    expected = [[2, 0], [1.5, 0], [1, 0], [0.5, 0], [0, 0], [0, 1], [0, 2], [0, 3]]
    np.testing.assert_allclose(np.array([row[1:] for row in rows], float), expected, atol=1e-12)


def test_a_table_numbers_what_has_no_name(tmp_path):
    solution = types.SimpleNamespace(x=np.array([[1.0, 2], [3, -0.0]]), multipliers=np.zeros((2, 2)))
    write_csv(tmp_path / "x.csv", solution, None)
    lines = (tmp_path / "x.csv").read_text().splitlines()
    assert lines == [
        "name,value,multiplier,problem",
        "1,1.0,0.0,1",
        "2,2.0,0.0,1",
        "1,3.0,0.0,2",
        "2,0.0,0.0,2",
    ]


def test_a_guess_is_announced_unless_a_flag_settles_it(files, capsys):
    assert "spar-min to minimise" in solve(capsys, files["spar"])[2]
    _, [row], errors = solve(capsys, files["spar"], "--format", "spar-min")
    assert (row["format"], row["value"]) == ("spar-min", -5) and "guess" not in errors
    assert "guess" not in solve(capsys, files["spar"], "--minimize")[2]


def test_any_number_of_interrupts_leaves_the_best_point_printed_and_saved(tmp_path):
    problem = jaxqp.examples.random_indefinite(0, 200)
    jaxqp.write(tmp_path / "p.npz", problem)
    command = [sys.executable, "-m", "jaxqp", "solve", "p.npz", "--prove", "--json", "--output", "x.npz"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        next(line for line in process.stderr if "nodes" in line)
        while process.poll() is None:
            process.send_signal(signal.SIGINT)
            time.sleep(0.0005)
        row = json.loads(process.stdout.read())
    saved = jaxqp.read_solution(tmp_path / "x.npz")
    assert row["status"] == "LIMIT" and row["bound"] < row["value"] < 0
    assert problem.value(saved.x) == pytest.approx(row["value"])
