"""Graphs and QUBOs: each reading against its own writer or definition, and the notice of a guess."""

import re

import dimod
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from dimod.serialization import coo
from reference import optimum
from samples import SAMPLES

import jaxqp

quietly = pytest.mark.filterwarnings("ignore:.*(is a guess|both directions):UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, format=None, name="file"):
        (tmp_path / name).write_text(text, "utf-8")
        return jaxqp.read(tmp_path / name, format)

    return read


@pytest.mark.parametrize(
    ("text", "optima"),
    [
        ("2 3\n1 1 5\n2 2 3\n1 2 -6\n", {"biqmac": -4, "maxcut": 0, "mqlib": 5}),
        ("1\n2 3\n1 1 5\n2 2 3\n1 2 -6\n", {"orlib": 5, "biqmac": -4}),
        ("3 2\n1 2 2\n2 3 -7\n", {"maxcut": 2, "biqmac": -14, "mqlib": 4}),
        ("3 3\n2 1 2\n2 3 1\n3 3 9\n", {"maxcut": 3, "biqmac": 0, "mqlib": 15}),
        ("3 2\n1 2\n2 3\n", {"maxcut": 2}),
        ("0 0 1\n0 1 -3\n", {"coo": -2, "coo-spin": -4, "edges": 0}),
        ("0 1 2\n1 2 -3\n", {"edges": 2, "coo": -3, "coo-spin": -5}),
        (SAMPLES["spar"].text, {"spar": 3.5, "spar-min": -5}),
        ("x\nQBN\nminimize\n2\n1\n2 1 -4\n0\n0\n0\n1e30\n0\n0\n", {"qplib": -2, "cutest": -4}),
    ],
)
def test_a_guess_names_itself_and_its_rivals_and_a_format_settles_it(text, optima, read):
    taken, *rivals = optima
    with pytest.warns(UserWarning, match=f"read as {taken},") as caught:
        assert optimum(read(text)) == optima[taken]
    assert all(re.search(f"--format.* {rival} to", str(caught[0].message)) for rival in rivals)
    assert {format: optimum(read(text, format)) for format in optima} == optima


def test_what_a_file_states_is_no_guess(read):
    for kind, name in (
        ("maxcut", "a.mc"),
        ("biqmac", "a.sparse"),
        ("cutest", "a"),
        ("qubo", "a"),
        ("coo", "a"),
    ):
        assert read(SAMPLES[kind].text, name=name).sense == SAMPLES[kind].sense


@pytest.mark.parametrize("vartype", ["BINARY", "SPIN"])
def test_coo_text_is_the_model_that_dimod_wrote(vartype, read):
    model = dimod.generators.randint(6, vartype, low=-9, high=9, seed=0).relabel_variables({0: 70}, False)
    model.offset, unmarked = 0, "coo" if vartype == "BINARY" else "coo-spin"
    for instance in (read(coo.dumps(model, vartype_header=True)), read(coo.dumps(model), unmarked)):
        assert instance.variables == ("1", "2", "3", "4", "5", "70")
        x = np.random.default_rng(0).choice(sorted(model.vartype.value), (20, 6))
        assert (
            instance.problem.value(x).tolist()
            == model.energies((x, [*map(int, instance.variables)])).tolist()
        )


@quietly
@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0 1\n1 2\n0 2\n2 3\n", "0123"),
        ("c a triangle\n1 2\n2 3\n1 3\n3 9\n", "1239"),
        ("4 4\n0 1\n1 2\n0 2\n2 3\n", "0123"),
        ("source,target\n1,2\n2,3\n1,3\n3,4\n", "1234"),
        ("Source;Target;Weight\na;b;1\nb;c;1\na;c;1\nc;d;1\n", "abcd"),
        ("a b {}\nb c {'weight': 1.0, 'colour': 'red'}\na c {'weight': np.float64(1.0)}\nc d {}\n", "abcd"),
        ("0 1\n1 0\n1 2\n2 1\n0 2\n2 0\n2 3\n3 2\n3 3\n", "0123"),
        ("c both ways\np col 4 4\ne 1 2\ne 2 1\ne 2 3\ne 3 2\ne 1 3\ne 3 1\ne 3 4\ne 4 3\n", None),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n4 4 5\n1 1\n2 1\n3 2\n3 1\n4 3\n", None),
    ],
)
def test_every_way_to_list_a_triangle_with_a_tail(text, labels, read):
    instance = read(text)
    assert instance.variables == (labels and tuple(labels))
    cuts = instance.problem.value([[1, -1, -1, -1], [1, 1, -1, 1], [1, 1, 1, -1], [1, -1, 1, -1]])
    assert (instance.sense, cuts.tolist()) == ("max", [2, 3, 1, 3])


def test_a_line_that_might_have_been_an_edge_is_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="line 1 is taken as a title"):
        assert read("a b\n1 2\n2 3\n", "edges").variables == ("1", "2", "3")
    with pytest.warns(UserWarning, match="'C# 1' is taken as an edge"):
        assert read("C# 1\n1 2\n2 3\n", "edges").variables == ("C#", "1", "2", "3")
    with pytest.raises(ValueError, match="line 2: a value is 'NA'"):
        read("from,to,weight\na,b,NA\nb,c,1\n", "edges")
    with pytest.warns(UserWarning, match="header `n m`"):
        read("4 9\n1 2\n2 3\n")


@quietly
@pytest.mark.parametrize("container", ["csr", "csc", "coo", "dia", "bsr", "array", "coordinate"])
def test_a_matrix_alone_as_scipy_writes_it(container, tmp_path):
    def read(matrix, format=None):
        with (tmp_path / "matrix").open("wb") as file:
            if container in ("array", "coordinate"):
                scipy.io.mmwrite(file, matrix if container == "array" else scipy.sparse.coo_array(matrix))
            else:
                scipy.sparse.save_npz(file, scipy.sparse.coo_array(matrix).asformat(container))
        return jaxqp.read(tmp_path / "matrix", format)

    rng = np.random.default_rng(0)
    Q, x = rng.integers(-5, 6, (5, 5)), rng.integers(0, 2, (20, 5))
    for matrix in (Q, Q + Q.T):
        problem, sense, _ = read(matrix)
        assert (sense, problem.value(x).tolist()) == ("min", np.einsum("ki,ij,kj->k", x, matrix, x).tolist())
    assert read(Q, "mqlib").sense == "max"
    edges = np.triu(Q, 1)
    for matrix in (edges, edges + edges.T):
        problem, sense, _ = read(matrix)
        cuts = [edges[side[:, None] != side].sum() for side in x]
        assert (sense, problem.value(2 * x - 1).tolist()) == ("max", cuts)


def test_several_or_library_problems_are_a_batch(read):
    problem, sense, _ = read("2\n1 1\n1 1 7\n2 3\n1 1 5\n2 2 3\n1 2 -6\n", "orlib")
    assert (sense, problem.upper.tolist()) == ("max", [[1, 0], [1, 1]])
    assert problem.value(problem.upper).tolist() == [7, -4]
