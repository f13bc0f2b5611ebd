"""The public instances are fetched from archives that the tests make out of a local copy."""

import io
import tarfile
import zipfile

import fetch_instances
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from common import harness, public_rows
from common.public_rows import Arrays


def in_own_format(name, arrays):
    """The problem as its home has it."""
    saved, equal = io.BytesIO(), arrays.row_lower == arrays.row_upper
    if "maros" in name:
        limits = np.r_[arrays.row_lower, arrays.lower], np.r_[arrays.row_upper, arrays.upper]
        lower, upper = np.clip(limits, -1e20, 1e20)[..., None]
        A = scipy.sparse.vstack([arrays.A, scipy.sparse.eye_array(len(arrays.c))])
        scipy.io.savemat(
            saved, {"P": arrays.H, "q": arrays.c, "r": arrays.constant, "A": A, "l": lower, "u": upper}
        )
        return saved.getvalue()
    H, A = arrays.H.toarray(), arrays.A.toarray()
    parts = H, arrays.c, A[~equal], arrays.row_upper[~equal], A[equal], arrays.row_upper[equal], *arrays[2:4]
    if "control" in name:
        parts = [part if np.isfinite(part).any() else None for part in parts]
        np.savez(saved, **dict(zip(["P", "q", "G", "h", "A", "b", "lb", "ub"], parts, strict=True)))
    else:
        scipy.io.savemat(saved, dict(zip(["H", "f", "A", "b", "Aeq", "beq", "LB", "UB"], parts, strict=True)))
    return saved.getvalue()


@pytest.fixture
def fetch(listed, tmp_path):
    """It serves these sets, with other paths and in the formats of their homes, and fetches them."""

    def fetch(*sets, spoil=lambda data: data, options=()):
        for repository in {fetch_instances.HOMES[name][0] for name in sets}:
            (path := tmp_path / f"{repository}.tar.gz").parent.mkdir(exist_ok=True)
            files = {}
            for name in (name for name in sets if fetch_instances.HOMES[name][0] == repository):
                for file in (harness.data_folder() / name).iterdir():
                    data = (
                        in_own_format(name, Arrays.load(file)) if file.suffix == ".mat" else file.read_bytes()
                    )
                    files[f"data/{file.stem}.npz" if "control" in name else f"data/{file.name}"] = spoil(data)
            if "quadprogIP" in repository:
                with zipfile.ZipFile(zipped := io.BytesIO(), "w") as inner:
                    for name, data in files.items():
                        inner.writestr(name, data)
                files = {"instances.zip": zipped.getvalue()}
            with tarfile.open(path, "w:gz", compresslevel=1) as archive:
                for name, data in files.items():
                    (member := tarfile.TarInfo(f"home/{name}")).size = len(data)
                    archive.addfile(member, io.BytesIO(data))
        mirror = tmp_path.as_uri() + "/{repository}.tar.gz"
        return fetch_instances.main(
            [*sets, "--folder", str(tmp_path / "out"), "--archives", mirror, *options]
        )

    return fetch


def test_files_arrive_whole_and_problems_with_rows_are_converted(fetch, tmp_path, capsys):
    sets = "spar", "cutest", "rows/maros-small", "rows/control", "rows/nonconvex"
    assert fetch(*sets) == 0 and "256 of 256 files" in capsys.readouterr().out
    for one in harness.listed("spar/*", "cutest/*"):
        assert (
            tmp_path / "out" / one.path.relative_to(harness.data_folder())
        ).read_bytes() == one.path.read_bytes()
    for one in public_rows.listed("maros-small/*", "control/*", "nonconvex/*"):
        found = Arrays.load(tmp_path / "out" / one.path.relative_to(harness.data_folder()))
        x = np.random.default_rng(0).normal(size=len(found.c))
        np.testing.assert_allclose(found.errors(x, one.value), one.arrays().errors(x, one.value), rtol=1e-12)
        np.testing.assert_array_equal(found[2:4], one.arrays()[2:4])
    assert fetch("spar") == 0 and "looking" not in capsys.readouterr().out


@pytest.mark.parametrize("name", ["gset", "rows/control"])
def test_a_file_that_differs_is_named_and_not_saved(fetch, name, tmp_path, capsys):
    def spoil(data):
        if name == "gset":
            return data + b"1 2 1\n"
        saved = dict(np.load(io.BytesIO(data), allow_pickle=True))
        np.savez(changed := io.BytesIO(), **saved | {"P": 1.001 * saved["P"]})
        return changed.getvalue()

    assert fetch(name, spoil=spoil) == 1 and not (tmp_path / "out").exists()
    assert f"{name}/" in capsys.readouterr().err


def test_a_home_that_cannot_be_read_is_named(tmp_path, capsys):
    options = ["spar", "--folder", str(tmp_path), "--archives", tmp_path.as_uri() + "/{repository}"]
    assert fetch_instances.main(options) == 1
    assert "sburer/BoxQP_instances could not be read" in capsys.readouterr().err


def test_the_local_copy_is_the_one_that_the_values_are_for(listed):
    assert fetch_instances.main(["--check"]) == 0
