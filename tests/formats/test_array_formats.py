"""`.npz` and `.mat` files, and what `jaxqp.write` saves."""

import io
import pickle
import random
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxqp
from jaxqp import BoxQP

C, D = np.array([[2.0, 1], [1, 2]]), np.array([-10.0, 2])
SAVED = Path(__file__).parents[1] / "saved"
FORMS = {
    "dense": C,
    "float32 batch": np.stack([C, 2 * C]).astype(np.float32),
    "diagonal": jaxqp.Diagonal([1, -2]),
    "sparse": scipy.sparse.csr_array(C),
    "sparse batch": BCOO.fromdense(np.stack([C, np.diag([3.0, 0])]), n_batch=1),
}


@pytest.mark.parametrize("matrix", FORMS.values(), ids=FORMS)
def test_a_problem_comes_back_as_it_was(matrix, tmp_path):
    problem = BoxQP(matrix, D.tolist(), [0, -np.inf], 5, 0.1)
    jaxqp.write(tmp_path / "p.npz", problem, sense="max", name="café")
    again, sense, name = jaxqp.read(tmp_path / "p.npz")
    assert (repr(again), sense, name) == (repr(problem), "max", "café")
    for point in ([0, 0], [1, 0], [0, 1]):
        for method in (BoxQP.value, BoxQP.gradient):
            np.testing.assert_array_equal(method(again, point), method(problem, point))
    np.testing.assert_array_equal([again.lower, again.upper], [problem.lower, problem.upper])


def test_a_solution_comes_back_as_it_was(tmp_path):
    solution = jaxqp.minimize(BoxQP(C, D, 0), history=3)
    jaxqp.write(tmp_path / "s.npz", solution)
    jax.tree.map(np.testing.assert_array_equal, jaxqp.read_solution(tmp_path / "s.npz"), solution)
    with pytest.raises(ValueError, match="read_solution"):
        jaxqp.read(tmp_path / "s.npz")


def test_files_of_format_version_1_open():
    for form in ("dense", "diagonal", "sparse"):
        problem, sense, name = jaxqp.read(SAVED / f"1-{form}.npz")
        assert (sense, name, problem.value([1, 2])) == ("max", form, 4.5 if form == "diagonal" else 8.5)
        assert (problem.lower.tolist(), problem.upper.tolist()) == ([0, 0], [5, np.inf])
    solution = jaxqp.read_solution(SAVED / "1-solution.npz")
    assert (solution.x.tolist(), solution.status, solution.history.value[0]) == ([2.5, 0], 0, 0)


def test_files_of_format_version_2_open():
    assert np.isnan(jaxqp.read_solution(SAVED / "1-solution.npz").condition)
    assert jaxqp.read_solution(SAVED / "2-solution.npz").condition == 1
    assert repr(jaxqp.read(SAVED / "2-binary.npz").problem) == "BoxQP(n=2, dense, binary, float64)"
    for form in ("dense", "sparse"):
        problem = jaxqp.read(SAVED / f"2-{form}-squares.npz").problem
        assert (problem.value([1 + 1e9, 1e9]), problem.lower.tolist()) == (4, [0, 0])


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **_):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "p.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match=r"No space.*p\.npz"):
        jaxqp.write(path, BoxQP(C))
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_matlab_files_with_the_names_of_quadprog(form, tmp_path):
    variables = {"H": form(2 * C), "f": D[:, None], "lb": 0, "ub": [], "A": [], "sense": "maximize"}
    scipy.io.savemat(tmp_path / "q.mat", variables, do_compression=True)
    problem, sense, name = jaxqp.read(tmp_path / "q.mat")
    assert (problem.value([2.5, 0]), problem.lower.tolist(), sense, name) == (-12.5, [0, 0], "max", "q")


def test_matlab_version_4_and_the_problem_structure(tmp_path):
    fields = {"H": 2 * C, "f": D[:, None], "lb": 0.0}
    scipy.io.savemat(tmp_path / "4.mat", fields, format="4")
    scipy.io.savemat(tmp_path / "4s", fields | {"H": scipy.sparse.csc_array(2 * C)}, False, format="4")
    rest = {"Aineq": [], "x0": D, "solver": "quadprog", "options": {"Display": "off"}}
    scipy.io.savemat(tmp_path / "struct.mat", {"problem": fields | rest}, do_compression=True)
    for name in ("4.mat", "4s", "struct.mat"):
        problem = jaxqp.read(tmp_path / name).problem
        assert (problem.value([2.5, 0]), problem.lower.tolist()) == (-12.5, [0, 0])


@pytest.mark.parametrize("count", [2, 3])
def test_a_matlab_batch_has_its_axis_last(count, tmp_path):
    H, f = np.stack([k * C for k in range(1, count + 1)]), np.arange(2.0 * count).reshape(count, 2)
    for columns in (f.T, f.T[:, None], f.T[None]):
        scipy.io.savemat(tmp_path / "b.mat", {"H": H.transpose(1, 2, 0), "f": columns, "lb": [[0], [-1]]})
        problem = jaxqp.read(tmp_path / "b.mat").problem
        np.testing.assert_array_equal(problem.quadratic, H / 2)
        np.testing.assert_array_equal([problem.linear, problem.lower], [f, [[0, -1]] * count])


def test_a_cell_in_a_struct_cannot_claim_more_than_it_holds(tmp_path):
    scipy.io.savemat(tmp_path / "c.mat", {"problem": {"H": C, "options": np.zeros((3, 7), object)}})
    shape, claim = (np.array(pair, "i4").tobytes() for pair in ((3, 7), (10**5, 10**5)))
    (tmp_path / "c.mat").write_bytes((tmp_path / "c.mat").read_bytes().replace(shape, claim))
    with pytest.raises(ValueError, match="more than it holds"):
        jaxqp.read(tmp_path / "c.mat")


def test_no_damaged_byte_of_a_matlab_file_crashes_scipy(tmp_path):
    path, refused = tmp_path / "p.mat", 0
    scipy.io.savemat(path, {"problem": {"H": scipy.sparse.csc_array(C), "f": D, "sense": "max"}})
    whole = path.read_bytes()
    for place in range(128, len(whole)):
        path.write_bytes(whole[:place] + b"\x3f" + whole[place + 1 :])
        try:
            assert jaxqp.read(path).problem.linear.shape == (2,)
        except ValueError as error:
            refused += str(error).startswith(str(path))
    assert refused > 100


def test_a_dense_matrix_of_mostly_zeros_may_shrink_as_far_as_it_does(tmp_path):
    matrix = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000)).toarray()
    np.savez_compressed(tmp_path / "t.npz", quadratic=matrix)
    assert np.array_equal(jaxqp.read(tmp_path / "t.npz").problem.quadratic, matrix)


def test_names_are_saved_and_an_instance_still_unpacks_into_three(tmp_path):
    jaxqp.write(tmp_path / "p.npz", jaxqp.Instance(BoxQP(C), "max", "p", ["é", "y"]))
    _, sense, name = instance = pickle.loads(pickle.dumps(jaxqp.read(tmp_path / "p.npz")))
    assert (sense, name, instance._replace(name="q").variables) == ("max", "p", ("é", "y"))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"quadratic": np.array([print], object)}, "never unpickles"),
        ({"quadratic": C, "uper": 1}, "'uper'"),
        ({"H": C, "A": C, "b": D}, "what rows are meant by A, b"),
        ({"quadratic": C, "hessian": C}, "exactly one"),
        ({"quadratic": C, "linear": np.ones(3)}, "linear has shape"),
        ({"quadratic": C, "jaxqp_version": 99}, "upgrade jaxqp"),
        ({"rows": [0], "columns": [0], "values": [1.0], "size": 10**9}, "over the limit"),
        ({"format": "csr", "shape": [10**9] * 2, "data": D}, "outside the range"),
        ({"format": "csr", "shape": [1, 1], "data": [1], "indices": [5], "indptr": [0, 1]}, "not a readable"),
        ({"rows": [0], "columns": [2], "values": [1.0], "size": 2}, "outside the range"),
    ],
)
def test_bad_arrays_are_named(variables, message, tmp_path):
    np.savez(tmp_path / "bad.npz", **variables)
    with pytest.raises(ValueError, match=rf"bad\.npz: .*{message}"):
        jaxqp.read(tmp_path / "bad.npz")


def test_a_header_that_claims_terabytes_is_refused(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("quadratic.npy", header.getvalue())
    with pytest.raises(ValueError, match="more than it holds"):
        jaxqp.read(tmp_path / "huge.npz")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_damaged_files_end_in_the_same_problem_or_a_clear_error(name, tmp_path):
    rng, path, variables = random.Random(0), tmp_path / name, {"quadratic": C}
    if name == "a.npz":
        np.savez(path, **variables)
    else:
        scipy.io.savemat(path, variables, do_compression=True)
    whole = path.read_bytes()
    for _ in range(300):
        place = rng.randrange(len(whole))
        path.write_bytes(whole[:place] + rng.choice([b"", rng.randbytes(1) + whole[place + 1 :]]))
        try:
            np.testing.assert_array_equal(jaxqp.read(path).problem.quadratic, C)
        except ValueError as error:
            assert str(error).startswith(str(path))
