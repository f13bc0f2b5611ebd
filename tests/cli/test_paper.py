import jax
import numpy as np
import pytest
import reference

from jaxqp import examples
from jaxqp._cli.main import main
from jaxqp._cli.paper import exact_optimum

EXACT = {
    200: (335337891720, 12393657590, 266668000),
    500: (32708404010550, 482716617725, 4166670000),
    1000: (1046250563958600, 7715908147950, 33333340000),
    2000: (33473337839167200, 123393965945900, 266666680000),
    5000: (3268489653682293000, 4818656037239750, 4166666700000),
}


@pytest.mark.parametrize("n", EXACT)
def test_exact_optima(n):
    assert tuple(exact_optimum(number, n) for number in (1, 2, 3, 4)) == (*EXACT[n], n)


def test_the_command_prints_the_table(capsys):
    assert main(["paper", "--sizes", "200"]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line.split()[1:2] == ["200"]]
    assert [float(row[2]) for row in rows] == pytest.approx([*EXACT[200], 200], rel=1e-12)
    assert "[a] The paper's optima of Problem 1 leave out the linear term." in lines


def test_a_bad_size_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["paper", "--sizes", "0"])
    assert "--sizes" in capsys.readouterr().err


def test_help_lists_the_commands(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "paper" in capsys.readouterr().out


def test_planted_solutions_are_optimal():
    example = examples.random_planted(0, 6, batch=(2, 3), condition=100)
    assert reference.stationarity(*reference.arrays(example.problem), np.asarray(example.x)).max() < 1e-15
    np.testing.assert_allclose(np.linalg.cond(example.problem.quadratic), 100)


def test_generators_follow_their_seed_and_name():
    for seed in (3, jax.random.key(3), jax.random.PRNGKey(3)):
        np.testing.assert_array_equal(*(examples.random_convex(seed, 4).linear for _ in range(2)))
    assert (examples.random_convex(0, 4).linear != examples.random_convex(1, 4).linear).all()
    assert np.linalg.matrix_rank(examples.random_convex(0, 6, rank=2).quadratic) == 2
    eigenvalues = np.linalg.eigvalsh(examples.random_indefinite(0, 20).quadratic)
    assert eigenvalues[0] < 0 < eigenvalues[-1]
