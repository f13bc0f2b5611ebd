"""Edge tables, as spreadsheets and data frames save them."""

import csv
import io
import itertools

import numpy as np
import pytest
from samples import SAMPLES

import jaxqp

PATH = {"ab": 1.5, "bc": 2}


@pytest.fixture(params=["a.csv", "no_extension"])
def read(request, tmp_path):
    def read(text, format=None):
        (tmp_path / request.param).write_text(text.replace("/", "\n"), "utf-8")
        return jaxqp.read(tmp_path / request.param, format)

    return read


def edges(instance):
    weights, labels = -4 * np.triu(instance.problem.quadratic), instance.variables
    return {"".join(sorted([labels[i], labels[j]])): weights[i, j] for i, j in np.argwhere(weights)}


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_columns_are_found_in_any_order(delimiter, quoting, read):
    columns = [
        ("source", "a", "b"),
        ("target", "b", "c"),
        ("weight", 1.5, 2),
        ("note", 'see #3; "so",\n# and on', ""),
    ]
    for order, index in itertools.product(itertools.permutations(columns), ([], [("", 0, 1)])):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(zip(*index, *order, strict=True))
        assert edges(read(text.getvalue())) == PATH


@pytest.mark.parametrize(
    "text",
    [
        "weight,target,source/1.5,b,a/2,c,b",
        "Id,Source,Target,Type,Weight,Cost/7,a,b,Undirected,1.5,9/8,b,c,Undirected,2,9",
        "Unnamed: 0,cost,To Node,from_id/0,1.5,b,a/1,2,c,b",
        "Distance (km),Origin,Destination/1.5,a,b/2,b,c",
        "w,node_1,node_2,year/1.5,a,b,1999/2,b,c",
        "i j v/a b 1.5/b c 2",
        "weight,person,friend/1.5,a,b/2,b,c",
        " source target weight/0 a b 1.5/1 b c 2",
        "# weight source target/1.5 a b/2 b c",
        "#,source,target,weight/1,a,b,1.5/2,b,c,2",
        "source\t\ttarget\tweight/a\t\tb\t1.5/b c 2",
        "source, target, weight,,/a, b, 1.5 # one, two/# remark/,,/b, c, 2,,",
        "source;target;weight/a;b;1,5/b;c;2",
        "source\ttarget\tweight/a\tb\t1,5/b\tc\t2,000",
        'source,target,weight/a,b,"1,5"/b,c,2',
        "a;b;1,5/b;c;0,2E+01",
        "a\tb\t1,5/b\tc\t2",
    ],
)
def test_every_way_to_save_one_table(text, read):
    assert edges(instance := read(text)) == PATH
    assert instance.variables == ("a", "b", "c")


def test_a_table_may_have_numbers_for_labels_and_no_weights(read):
    for text in (",source,target/0,3,2/1,1,2", "source,target,note/3,2,x/1,2,", "v,u/3,2/c remark/1,2 #2"):
        assert edges(instance := read(text)) == {"12": 1, "23": 1}
        assert instance.variables == ("1", "2", "3")


def test_labels_are_kept_whole_and_in_order(read):
    assert read("source;target/1,5;Room #1/Room #1;Room #2").variables == ("1,5", "Room #1", "Room #2")
    assert read("target,source/a,b").variables == ("a", "b")
    for header in ("source,target,weight/", ""):
        assert edges(read(f"{header}a,#b,1/#b,c,2", "edges")) == {"#ba": 1, "#bc": 2}
    assert read("node1,node2/node2,node3", "edges").variables == ("node1", "node2", "node3")


@pytest.mark.parametrize(
    ("text", "notice", "expected"),
    [
        ("source,target,km/a,b,1.5/b,c,2", "'km' is taken as the weight", PATH),
        ("source,target,colour/a,b,red", "every edge has weight 1", {"ab": 1}),
        ("My graph/source,target/a,b", "line 1 is taken as a title", {"ab": 1}),
        ("Ends,,Values/source,target,weight/a,b,2", "line 1 is taken as a title", {"ab": 2}),
        ("node1,node2/a,b", "is taken as a header", {"ab": 1}),
        ("source,target/Al,b/AL.,c", "'Al' and 'AL.' are taken as two nodes", {"Alb": 1, "AL.c": 1}),
        ("u v/a b", "is taken as an edge", {"ab": 1, "uv": 1}),
        ("source,target,weight/#c,d,1/a,b,1", "line 2 is taken as a comment", {"ab": 1}),
    ],
)
def test_a_guess_about_a_table_is_announced(text, notice, expected, read):
    with pytest.warns(UserWarning, match=notice):
        assert edges(read(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,weight/a,b,/b,c,2", "line 2: the cell under 'weight' is empty"),
        ("source,target,weight/1,2,/2,3,", "line 2: the cell under 'weight' is empty"),
        ("source\ttarget\tweight/a\tb\t1/\tc\t2", "line 3: the cell under 'source' is empty"),
        ('source,note,target/a,"x/y",b/b,"x/y",', "line 4: the cell under 'target' is empty"),
        ("a,b,/b,c,2", "line 1: this entry has no weight"),
        ("a,b,1/b,,2", "line 2: a cell is empty"),
        ("source,target,weight/a,b,1,5", "line 2: expected the 3 columns.*decimal comma"),
        ("source;target;weight/a;b;1,234", "line 2: .*write 1,2340 .* or else 1234"),
        ("source;target;weight/a;b;1.234/b;c;1,5", "line 2: .*1.234, which may"),
        ("source;target;weight/a;b;1.234,5", "line 2: .*no mark between thousands"),
        ("source,target,weight/a,b,5%", "line 2: .*'5%'"),
        ("source,target,cost,value/a,b,1,2", "line 1: any of 'cost', 'value' could be the weight"),
        ("source,target,target/a,b,c", "line 1: expected columns"),
        ('source,target,note/a,b,"x/b,c,y', "line 2: a quoted cell does not end"),
        ("source,target/a,b/source,target/b,c", "line 3: the header .* is repeated"),
    ],
)
def test_a_fault_in_a_table_is_blamed_on_its_line(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, "edges")


@pytest.mark.filterwarnings("ignore:.*is a guess")
@pytest.mark.parametrize("delimiter", ";\t")
@pytest.mark.parametrize("format", ["spar", "maxcut", "biqmac", "orlib", "qubo", "dimacs", "edges"])
def test_any_list_may_have_decimal_commas_between_semicolons_or_tabs(format, delimiter, tmp_path):
    sample = SAMPLES[format]
    (path := tmp_path / sample.name).write_text(sample.text.replace(" ", delimiter).replace(".", ","))
    problem = jaxqp.read(path).problem
    np.testing.assert_array_equal(problem.quadratic, sample.fields[0])
    np.testing.assert_array_equal(problem.linear, sample.fields[1])


def test_a_row_of_totals_is_no_edge(read):
    with pytest.raises(ValueError, match="line 4: the row 'Total' holds the sum"):
        read("id,from,to,cost/1,10,20,2.5/2,20,30,1.25/Total,30,50,3.75")
    with pytest.warns(UserWarning, match="'Total' holds the sum of the weights, but is taken as an edge"):
        read("from,to,cost/10,20,2.5/20,30,1.25/Total,50,3.75")
    assert edges(read("name,from,to,cost/Shell,a,b,1.5/Total,b,c,2")) == PATH


def test_a_whole_edge_in_one_cell_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'a b 2.5' is taken as one label"):
        read("a b 2.5,new/b c 1.0,checked", "edges")
