import contextlib
import csv
import io
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fuzzing import CHARACTERS, examples
from nldiff.io.tables.table import TableOptions, read_table

CLEAN = [[1.5, 2.0, -3.0], [4.0, 1234.5, 0.006]]
NAN = np.nan


def read(text, **options):
    return read_table(text if isinstance(text, bytes) else text.encode(), TableOptions(**options))


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2,-3\n4,1234.5,6e-3",
        "\ufeff1,5;2;-3\r\n4;1234,5;0,006\r\n",
        "1,5;2;-3\r4;1.234,5;0,006\r",
        "1,5 2 -3\n4 1234,5 0,006\n",
        "1,5\t2\t−3\n4\t1\xa0234,5\t0,006\n",
        '"1,5","2","-3"\n"4","1234,5","0,006"\n',
        '1.5, 2, -3\n4, "1,234.5", .006\n',
        "  1.5D0    2 -3  # first\n\t4 \t1234.5   6.0d-03\n",
        "sep=|\n1.5|2|-3\n4|1234.5|0.006\n",
        "1.5,2,-3,\n,,,\n\n4,1234.5,0.006,\n,,,\n",
        ",,,\n,1.5,2,-3\n,4,1234.5,0.006\n",
        "# made today\n% by a model\n1.5 2 -3\n// half way\n4 1234.5 0.006\n",
        "Survey 2024; north,,\nRows,2,\n,,\na,b,c\nm,%,1/s\n1.5,2,-3\n4,1234.5,0.006\n",
        "Results of run 5\n1.5 2 -3\n4 1234.5 0.006\n",
        '"first\ncolumn",b,c\n1.5,2,-3\n4,1234.5,0.006\n',
        ",0,1,2\n0,1.5,2.0,-3.0\n1,4.0,1234.5,0.006\n",
        '"","V1","V2","V3"\n"1",1.5,2,-3\n"2",4,1234.5,0.006\n',
        '"V1" "V2" "V3"\n"1" 1.5 2 -3\n"2" 4 1234.5 0.006\n',
        "#;a;b;c\n1;1,5;2;-3\n2;4;1234,5;0,006\n",
        "site,a,b,c\nnorth,1.5,2,-3\nsouth,4,1234.5,0.006\n",
        "2024-01-01 10:00,1.5,2,-3\n2024-01-02 10:00,4,1234.5,0.006\n",
    ],
)
def test_a_table_as_people_save_it_reads_as_the_clean_one(text):
    assert read(text).tolist() == CLEAN


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings(encoding):
    text = "Größe;é;µ\r\n1,5;2;-3\r\n4;1234,5;0,006\r\n"
    assert read(text.encode(encoding)).tolist() == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,1,2\n3,4,5\n6,7,8\n", [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
        ("u\n1.5\n2\n", [1.5, 2]),
        ("1 2 3", [1, 2, 3]),
        ("TRUE,FALSE\nfalse,True\n", [[1, 0], [0, 1]]),
        ("NA,nan\n1,2\n", [[NAN, NAN], [1, 2]]),
        ("1,2,3\n#N/A,,4\n", [[1, 2, 3], [NAN, NAN, 4]]),
        (",5,3\n1,,4\n", [[NAN, 5, 3], [1, NAN, 4]]),
        ("1\t\t3\n\t5\t6\n", [[1, NAN, 3], [NAN, 5, 6]]),
        ("s,a,b\nnorth,,\nsouth,1,2\n", [[NAN, NAN], [1, 2]]),
        ("north,1,2\nsouth,5,3\n", [[1, 2], [5, 3]]),
        ("Title,,\ns,a,b\nnorth,7,2\nsouth,5,3\n", [[7, 2], [5, 3]]),
        ("s,a\nnorth,NA\nsouth,1\n", [NAN, 1]),
    ],
)
def test_no_row_of_data_is_taken_for_something_else(text, expected):
    np.testing.assert_array_equal(read(text), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("0,5\n1,25\n", {"decimal": ","}, [0.5, 1.25]),
        ("0,5\n1,25\n", {"delimiter": ","}, [[0, 5], [1, 25]]),
        ("u\n1,5\n2\n", {"decimal": ","}, [1.5, 2]),
        ("1,234\t5\n", {"decimal": "."}, [1234, 5]),
        ("1.234;5\n", {"decimal": ","}, [1234, 5]),
        ("0,1,2\n0.5,0.25,1.0\n", {"header": 1}, [0.5, 0.25, 1]),
        (",0.1,0.2\n5,1,2\n6,3,4\n", {"header": 1, "index_column": True}, [[1, 2], [3, 4]]),
        ("0,0.5\n1,0.25\n2,1.5\n", {"index_column": True}, [0.5, 0.25, 1.5]),
        ("x,u\n0.1,7\n0.2,5\n", {"index_column": True}, [7, 5]),
        ("s,u\na,1\nTotal,1\n", {"index_column": True}, [1, 1]),
        ("u\nabout 1.5\n2\n3\n", {"header": 2}, [2, 3]),
        ("1.5,\n,\n2,3\n", {"keep_empty": True}, [[1.5, NAN], [NAN, NAN], [2, 3]]),
        ("1.5,\n,\n2,3\n", {"keep_empty": False}, [[1.5, NAN], [2, 3]]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(text, option, expected):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        read(text)
    np.testing.assert_array_equal(read(text, **option), expected)


@pytest.mark.parametrize(
    "text", ["1,5\n2,5\n7,5\n", "0,1,2\n9,3,5\n7,7,1\n", "0 9 4\n1 3 4\n2 5 0\n", "0\n0.5\n1.0\n"]
)
def test_an_unlikely_second_reading_gives_a_warning(text):
    with pytest.warns(UserWarning, match="likelier sense"):
        assert len(read(text)) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no row of numbers"),
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 cells"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1 has 2 cells"),
        ("1,2,3\n4,5,6\nthe end\n", "line 3"),
        ("abc,2,3\n4,5,6\n", "'abc' is not a number"),
        ("a,b,c\nfoo,bar,3\n4,5,6\n", "line 2"),
        ("about 1.5 2\n3 4\n", "line 1"),
        ("1.5x\n2\n3\n", "line 1, column 1"),
        ("#DIV/0!,2.5\n3,4\n", "line 1, column 1"),
        ("1.5;2,5\n", "decimal mark"),
        ("1_0 2\n", "1_0"),
        ("1e999 2\n", "too large"),
        (b"\xff\xfe1\0,", "not utf-16"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@examples(150)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats()),
    st.sampled_from([",.", ";,", ";.", "\t.", " .", "|."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
    st.booleans(),
)
def test_what_a_csv_writer_writes_is_read_back(values, marks, encoding, names, labels):
    rows = [[repr(value).replace(".", marks[1]) for value in row] for row in values.tolist()]
    if names:
        rows.insert(0, [f"é{k}" for k in range(values.shape[1])])
    if labels:
        rows = [[f"site{k}", *row] for k, row in enumerate(rows)]
    text = io.StringIO()
    csv.writer(text, delimiter=marks[0]).writerows(rows)
    np.testing.assert_array_equal(read(text.getvalue().encode(encoding)), values, strict=True)


PIECES = [*'0125.,;\t "#-e|\n\n\n\r', "nan", "x", "abc", "1.5", "sep=", "\xa0", "ınf", "٣"]


@examples(1000)
@given(
    st.one_of(
        st.lists(st.sampled_from(PIECES), max_size=30).map("".join),
        st.text(CHARACTERS),
        st.binary(),
    ),
    st.fixed_dictionaries(
        {},
        optional={
            "header": st.integers(0, 3),
            "decimal": st.sampled_from(".,"),
            "index_column": st.booleans(),
            "keep_empty": st.booleans(),
        },
    ),
)
def test_random_text_gives_an_array_or_one_of_our_errors(text, options):
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(OwnError):
        values = read_or_own_error(text, options)
        assert values.dtype == np.float64
        assert values.size > 0


class OwnError(Exception):
    """A ValueError in the reader's own words, rather than one that escaped from Python."""


def read_or_own_error(text, options):
    try:
        return read(text, **options)
    except ValueError as error:
        if str(error).startswith(("it ", "its ", "line ", "in ", "the first ", "'", '"')):
            raise OwnError from error
        raise
