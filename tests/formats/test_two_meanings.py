"""Files that a reader could take in two ways. `/` stands for a new line."""

import itertools

import numpy as np
import pytest
from reference import optimum
from samples import SAMPLES

import jaxqp

inf = np.inf
pytestmark = pytest.mark.filterwarnings("ignore:.*convention is a guess:UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, name="file", format=None):
        (tmp_path / name).write_text(text.replace("/", "\n"), "utf-8")
        return jaxqp.read(tmp_path / name, format)

    return read


def box(instance):
    bounds = zip(instance.problem.lower.tolist(), instance.problem.upper.tolist(), strict=True)
    return dict(zip(instance.variables, bounds, strict=True))


@pytest.mark.parametrize(
    "line", ["# ObjectiveOffset 10", "% offset=-0.5", "c constant term: 1e3", "Offset 10", '"# OFFSET, 2"']
)
def test_an_offset_in_a_comment_or_a_title_is_named(line, read):
    with pytest.warns(UserWarning, match=f"'{line}' is taken as a comment"):
        assert optimum(read(f"{line}/2 3/1 1 -1/1 2 2/2 2 -2", format="biqmac")) == -2


@pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)
def test_an_offset_is_named_in_any_format_unless_it_is_zero(sample, tmp_path):
    (path := tmp_path / sample.name).write_text(f"{sample.text}{sample.comment} offset 0.0\n")
    assert jaxqp.read(path).sense == sample.sense
    path.write_text(f"{sample.text}{sample.comment} offset 0.05\n")
    with pytest.warns(UserWarning, match="offset 0.05"):
        jaxqp.read(path)


def test_a_variable_may_be_called_offset(read):
    assert read("a offset 3/a b 1", "a.edges").variables == ("a", "offset", "b")
    assert read("min/ x + [ x * offset + 3 x^2 ]/st/ constant: x <= 1/end").variables == ("x", "offset")


@pytest.mark.parametrize(
    ("bounds", "least"),
    [("FX B a 1", 2), ("LO B a 1", 2), ("LO B a 0.5", 2), ("UP B a 5", -1), ("MI B a", -1)],
)
def test_a_binary_variable_keeps_its_other_bounds(bounds, least, read):
    for lines in (f"{bounds}/ BV B a", f"BV B a/ {bounds}"):
        assert optimum(read(f"ROWS/ N o/COLUMNS/ a o 3/ b o -1/BOUNDS/ {lines}/ BV B b/ENDATA")) == least


def test_bounds_that_contradict_each_other(read):
    text = "ROWS/ N o/COLUMNS/ a o 1/BOUNDS/ FX B a 2/ {}/ENDATA"
    with pytest.raises(ValueError, match="line 7: variable a has no value"):
        read(text.format("BV B a"))
    with pytest.warns(UserWarning, match="UP on line 7 replaces the bound 2 of a"):
        assert box(read(text.format("UP B a 4"))) == {"a": (2, 4)}


@pytest.mark.parametrize(
    ("sections", "expected"),
    [
        ("RHS/ r 9/BOUNDS/ UP B1 x 4/ UP B1 y 4/ FX B2 x 1/ LO B2 y 2", [(0, 4), (0, 4)]),
        ("RHS/ r 9/BOUNDS/ UP B1 x 4/ UP B2 x 1/ BV B2 z/ LO y 1/ UP B1 y 3", [(0, 4), (0, 3)]),
        ("RHS/ B1 r 9/ B2 r 1 o 5", [(0, 9), (0, inf)]),
        ("RHS/ r 9/RANGES/ B1 r 2/ B2 r 3", [(7, 9), (0, inf)]),
    ],
)
def test_only_the_first_of_several_sets_counts(sections, expected, read):
    with pytest.warns(UserWarning, match="'B1' is read, and 'B2' is left out"):
        instance = read(f"ROWS/ N o/ L r/COLUMNS/ x o 1 r 1/ y o 1/{sections}/ENDATA")
    assert ([*box(instance).values()], instance.problem.constant) == (expected, 0)


def test_a_set_may_be_named_like_its_section_before_a_name_like_a_remark(read):
    instance = read("ROWS $ all/ N o/ L $r/COLUMNS/ x o 1 $r 1/RHS/ RHS $r 4/BOUNDS/ MI B x free/ENDATA")
    assert box(instance) == {"x": (-inf, 4)}


def fixed(kind, *fields):
    return " {:2} {:8}  {:8}  {:>12}".format(kind, *fields, "", "").rstrip()


@pytest.mark.parametrize("opening", ["NAME/", "NAME/OBJSENSE/  MAX/", "OBJSENSE/MAX/"])
@pytest.mark.parametrize("cost", ["cost", "my cost"])
@pytest.mark.parametrize(("bounds", "x"), [("BND 1", "x"), ("BND", "x 1"), ("", "x 1"), ("B 1", "x 1 2")])
def test_any_name_in_fixed_mps_may_hold_a_blank(opening, cost, bounds, x, read):
    lines = [
        "ROWS",
        fixed("N", cost),
        "COLUMNS",
        fixed("", x, cost, "2"),
        "RHS",
        fixed("", bounds, cost, "3"),
    ]
    lines += ["BOUNDS", fixed("FR", bounds, x), f"QSECTION      {cost}", fixed("", x, x, "2"), "ENDATA"]
    instance = read(opening + "/".join(lines))
    assert (box(instance), instance.problem.value([5])) == ({x: (-inf, inf)}, 25 + 10 - 3)
    assert instance.sense == ("max" if "MAX" in opening else "min")
    with pytest.raises(ValueError, match=f"line {opening.count('/') + 8}: a bound is '1O'"):
        read(opening + "/".join([*lines[:7], fixed("UP", "B", "y", "1O"), "ENDATA"]))


def test_a_line_that_is_both_free_and_fixed_mps_is_named(read):
    text = "ROWS/ N  o/COLUMNS/ {} o 1/ {} o 1/BOUNDS/ FR BND 1     {}/ENDATA"
    assert box(read(text.format("x", "y", "x"))) == {"x": (-inf, inf), "y": (0, inf)}
    with pytest.warns(UserWarning, match=r"line 7 is read in free format .* fixed as \['FR', 'BND 1', '2'\]"):
        read(text.format(1, 2, 2))


@pytest.mark.parametrize("name", ["q.csv", "q.txt"])
@pytest.mark.parametrize(
    "text",
    ["-1,2,0/0,-3,2/0,0,-1", "4 1 2/1 5 3/2 3 6", "1;0;0/2;3;0/4;5;6", "1.5,2,1/3,1,2/4,1,1", "-1,2/0,-3"],
)
def test_a_square_matrix_is_not_taken_for_a_graph(text, name, read):
    with pytest.raises(ValueError, match="a square matrix or a list of edges"):
        read(text, name)


def test_three_edges_are_still_a_graph(read):
    with pytest.warns(UserWarning, match="a list of edges, and not a square matrix"):
        assert optimum(read("0,1,5/0,2,1/1,2,2", "q.csv")) == 7
    assert (
        optimum(read("0 1 2/1 2 3/2 3 4", "q.edges")) == optimum(read("0 1 2/1 2 3/2 3 4", "q", "edges")) == 9
    )


@pytest.mark.parametrize("header", ["source,target,weight/", ""])
@pytest.mark.parametrize("twins", [("007", "7"), ("+7", "7"), ("1e3", "1000"), (2**53, 2**53 + 1)])
def test_labels_that_are_equal_only_as_numbers_stay_apart(header, twins, read):
    with pytest.warns(UserWarning, match="are taken as two nodes"):
        instance = read(header + "{},12,3/{},13,5/12,13,1".format(*twins), "a.edges")
    assert (optimum(instance), {*instance.variables}) == (9, {*map(str, twins), "12", "13"})


def test_a_float_or_an_index_is_a_number(read):
    with pytest.warns(UserWarning, match=r"'7\.0' and '7' are taken as one node"):
        assert read("source,target/12,7.0/7,13.0").variables == ("7", "12", "13")
    assert read("007 12 3/7 7 5", format="coo").variables == ("7", "12")


@pytest.mark.parametrize("name", ["cost", "Weight", "edge weight"])
@pytest.mark.parametrize("line", ["{} {} {{'{}': {}}}", '{},{},{{"x": "y", "{}": {}}}'])
def test_a_weight_under_another_name_is_named(name, line, read):
    with pytest.warns(UserWarning, match=f"line 1 has no 'weight'.*'{name}'"):
        assert optimum(read("/".join(line.format(*ends, name, 5) for ends in ("ab", "ac", "bc")))) == 2


@pytest.mark.parametrize("delimiter", [" ", ",", ", ", ";", "\t"])
@pytest.mark.parametrize("labels", ["012", "uvw"])
@pytest.mark.parametrize("quote", ["", '"'])
def test_networkx_with_any_delimiter(delimiter, labels, quote, read):
    dicts = "{'weight': 5}", "{}", "{'old': {'weight': 9}, 'weight': 2, 'colour': 'red'}"
    edges = zip(itertools.combinations(labels, 2), dicts, strict=True)
    instance = read("/".join(delimiter.join([*ends, quote + data + quote]) for ends, data in edges))
    assert (optimum(instance), instance.variables) == (7, tuple(labels))


def test_networkx_with_an_unknown_delimiter_is_refused(read):
    with pytest.raises(ValueError, match="line 1: expected the ends of an edge"):
        read("0|1|{'weight': 5}/0|2|{'weight': 1}", format="edges")


def test_two_lines_of_networkx_that_have_run_together_are_refused(read):
    with pytest.raises(ValueError, match="line 2: expected the ends of an edge"):
        read("a b {'weight': 5}/a c {} b c {'weight': 2}", format="edges")


@pytest.mark.parametrize("name", ["m.graph", "m.txt"])
@pytest.mark.parametrize(
    "text",
    [
        "6 6/2 6/1 3/2 4/3 5/4 6/1 5",
        "% a path, and a node alone/4 2/3//1 4/3",
        "4 6/2 3 4/1 3 4/1 2 4/1 2 3",
        "4 2 001/2 5/1 5/4 3/3 3",
        "4 4 10/7 2 4/8 1 3/9 2 4/6 1 3",
        "2 1 11 2/7 7 2 5/8 8 1 5",
    ],
)
def test_a_metis_graph_is_refused_by_name(text, name, read):
    with pytest.raises(ValueError, match="METIS"):
        read(text, name)


def test_a_ring_of_edges_is_no_metis_graph(read):
    assert optimum(read("6 6/1 2/2 3/3 4/4 5/5 6/1 6", "m.graph")) == 6
