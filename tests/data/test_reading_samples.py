import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.data import files
from sweep.data.matrix import read_matrix

SPINS = np.random.default_rng(0).choice([-1, 1], (12, 4))
NAMES = ["Zoë", "b c", "y", "n"]
CODINGS = [
    ("-1", "1"),
    ("-1", "+1"),
    ("0", "1"),
    ("1", "2"),
    ("False", "TRUE"),
    ("no", "Yes"),
    ("-1.0", "1.0"),
    ("0.000e+00", "1.000e+00"),
    ("\u22121", "1"),
    ("Nay", "YEA"),
    ("absent", "present"),
]
FRAME = pd.DataFrame(SPINS, columns=NAMES)


def read(text, **options):
    Path("d.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return sweep.read_samples("d.csv", **options)


@given(
    coding=st.sampled_from(CODINGS),
    delimiter=st.sampled_from([",", ";", "\t", " ", ", ", "|"]),
    label=st.sampled_from([None, "{}", "s{}", "2024-01-{:02}"]),
    header=st.booleans(),
    # Between spaces, a title with one word for each column would be a header.
    top=st.sampled_from(["", "Votes of the long spring session\n\n", "# made by hand, in 2024\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
    flipped=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    coding, delimiter, label, header, top, newline, encoding, flipped
):
    names = ["Zoë", "bc", "x", "z"]
    rows = [names] * header + [[coding[int(s > 0)] for s in row] for row in SPINS]
    if label:
        rows = [["id" if header and not i else label.format(i), *row] for i, row in enumerate(rows)]
    rows = zip(*rows, strict=True) if flipped else rows
    text = top + "".join(delimiter.join(row) + "\n" for row in rows)
    found = read(text.replace("\n", newline).encode(encoding), spins_in_rows=flipped)
    np.testing.assert_array_equal(found.spins, SPINS)
    assert found.names == (names if header else [0, 1, 2, 3])
    assert found.doubts == []


def numpy_text(**options):
    np.savetxt(buffer := io.StringIO(), SPINS, **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (FRAME.to_csv(), NAMES),
        (FRAME.to_csv(index=False).encode("cp1252"), NAMES),
        (FRAME.to_csv(index_label=False, quoting=1), NAMES),
        (FRAME.astype(float).to_csv(sep=";", decimal=",", index=False), NAMES),
        (FRAME.astype(float).to_csv(sep=" ", decimal=",", index=False), NAMES),
        ("sep=;\nTitle;;;\n;;;\n" + FRAME.to_csv(sep=";", index=False) + ";;;\n", NAMES),
        (FRAME.to_csv(index=False).replace("1\n", "1,\n"), NAMES),
        (gzip.compress(FRAME.to_csv().encode()), NAMES),
        (pd.DataFrame(SPINS).to_csv(), list("0123")),
        (pd.DataFrame(SPINS).to_csv(index=False), list("0123")),
        (pd.DataFrame(SPINS, columns=[1, 2, 17, 40]).to_csv(index=False), ["1", "2", "17", "40"]),
        (numpy_text(), [0, 1, 2, 3]),
        (numpy_text(delimiter=",", header="a,b,c,d"), list("abcd")),
    ],
    ids=range(13),
)
def test_files_as_other_programs_write_them(text, names):
    found = read(text)
    np.testing.assert_array_equal(found.spins, SPINS)
    assert found.names == names


def test_binary_formats_arrays_and_frames():
    np.save("a.npy", SPINS.astype(">f4"))
    np.savez_compressed("a.npz", s=SPINS > 0, note=np.arange(3))
    scipy.io.savemat("a.mat", {"spikes": scipy.sparse.csc_array(SPINS > 0), "rate": 3.0})
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"about": ["votes"]}).to_excel(book, sheet_name="notes")
        (FRAME > 0).to_excel(book, sheet_name="votes", startrow=2, startcol=1)
    objects = [SPINS.tolist(), (SPINS + 3) // 2, FRAME, FRAME.replace({1: "yes", -1: "no"})]
    for source in ("a.npy", "a.npz", "a.mat", Path("a.xlsx"), *objects):
        np.testing.assert_array_equal(sweep.read_samples(source).spins, SPINS)
    assert sweep.read_samples("a.xlsx").names == NAMES
    assert sweep.read_samples((SPINS + 3) // 2).mapping == "1 → -1, 2 → +1"
    FRAME.assign(n=np.nan).to_excel("gap.xlsx", index=False)
    with pytest.raises(sweep.InputError, match=r"line 2, column 4 \('n'\): a value is missing"):
        sweep.read_samples("gap.xlsx")
    np.savez("two.npz", a=SPINS, b=-SPINS)
    with pytest.raises(sweep.InputError, match="pick one with --variable"):
        sweep.read_samples("two.npz")
    np.testing.assert_array_equal(sweep.read_samples("two.npz", variable="b").spins, -SPINS)


GOOD = "a,b,c\n1,0,1\n0,0,1\n\n1,1,0\n0,1,0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "1,,0\n", "line 7, column 2 ('b'): a value is missing"),
        (GOOD + "1,0,\n", "line 7, column 3 ('c'): a value is missing"),
        (GOOD + "#N/A,0,1\n", "line 7, column 1 ('a'): a value is missing"),
        (GOOD + "1,0,-1\n", "line 7, column 3 ('c'): '-1' is a third value"),
        (GOOD + "1,0.5,1\n", "line 7, column 2 ('b'): '0.5' is a third value"),
        (GOOD + "yes,0,1\n", "line 7, column 1 ('a'): 'yes' is a third value"),
        (GOOD + "1,0\n", "line 7, column 3: the row has 2 entries"),
        (GOOD + "1,0,1,1\n", "line 7, column 4: the row has 4 entries"),
        (GOOD + "Total\n", "line 7, column 2"),
        ("1,x,1\n" + GOOD[6:], "line 1, column 2: 'x' is a third value"),
        ("1,1\n" + GOOD[6:], "line 1, column 3: the row has 2 entries"),
        ("NA,NA,NA\n" + GOOD[6:], "line 1, column 1: a value is missing"),
        ("30,1,1\n12,1,-1\n25,-1,1\n", "line 1, column 1: '30' is a third value"),
        ("count,a,b\n3,1,1\n12,1,-1\n25,-1,1\n", "--counts 'count'"),
        ("a,a,c\n" + GOOD[6:], "2 columns are named 'a'"),
        ("id,a,b,c\nP0,1,,\nP1,1,0,1\nP2,0,0,1\n", "line 2, column 3 ('b'): a value is missing"),
        ("id,a,b,c\nP0,,,\nP1,1,0,1\nP2,0,0,1\n", "line 2, column 2 ('a'): a value is missing"),
        ("P0,1,,\nP1,1,0,1\nP2,0,0,1\n", "line 1, column 3: a value is missing"),
        ("+--+\n++-+\n+--+\n", "--levels=-,+"),
        ("", "it is empty"),
        ("a,b,c\n", "no samples were found"),
        ("1\n0\n1\n", "found 1 columns of spins"),
        (b"\x07\x01binary\r\n\x1a\n\0", "format is not known"),
        (gzip.compress(GOOD.encode())[:-9], "cannot read d.csv"),
    ],
    ids=range(24),
)
def test_a_bad_table_is_refused_with_its_place(text, message):
    with pytest.raises(sweep.InputError, match=re.escape(message)):
        read(text)


def test_incomplete_rows_are_dropped_only_on_request_and_counts_follow():
    text = "k,a,b\n3,1,1\n4,NA,0\n0.5,0,1\n7,1,0\n"
    found = read(text, counts="k", drop_incomplete=True)
    assert (found.counts.tolist(), found.spins[:, 0].tolist()) == ([3, 0.5, 7], [1, -1, 1])
    assert found.notes == ["dropped 1 incomplete rows of 4", "counts are those of column 'k'"]
    with pytest.raises(sweep.InputError, match="thousands"):
        read("1,200;1;0\n5;0;1\n7;1;1\n", counts=1)
    with pytest.raises(sweep.InputError, match="row 2, column 1: a value is missing"):
        sweep.read_samples([[1, 1], [np.nan, -1], [1, -1]])


def test_a_first_row_of_mixed_codings_is_a_sample():
    found = read("yes,no,1,0\nno,no,0,1\nyes,yes,1,1\n")
    assert found.spins.tolist() == [[1, -1, 1, -1], [-1, -1, -1, 1], [1, 1, 1, 1]]


def test_limits_hold_after_decompression(monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with pytest.raises(sweep.InputError, match="above the limit"):
        read(gzip.compress(b"1,0\n" * 10_000))
    monkeypatch.setattr(files, "MAX_ENTRIES", 10)
    with pytest.raises(sweep.InputError, match="limit of 10 entries"):
        read(GOOD)


@pytest.mark.parametrize("labels", [None, list("abcde")])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
def test_a_matrix_reads_with_or_without_names(labels, options):
    matrix = sweep.draw_couplings(5, 1, 0)
    pd.DataFrame(matrix, labels, labels).to_csv("k.csv", **options)
    np.testing.assert_allclose(read_matrix(Path("k.csv")), matrix)


def test_a_column_is_picked_by_its_label_before_its_position():
    assert sweep.read_samples(pd.DataFrame(SPINS), ignore=[3]).names == [0, 1, 2]
    np.testing.assert_array_equal(sweep.read_samples(SPINS, ignore=[4]).spins, SPINS[:, :3])


def test_counts_are_found_by_name_and_are_never_the_index():
    frame = pd.DataFrame(SPINS).assign(count=np.arange(12) ** 2)
    assert read(frame.to_csv(), counts=True).counts.tolist() == frame["count"].tolist()
    with pytest.raises(sweep.InputError, match="numbers the rows"):
        read(FRAME.iloc[:, :3].to_csv(), counts=True)


def test_a_mark_in_a_count_must_be_shown_to_be_decimal():
    with pytest.raises(sweep.InputError, match=r"line 2, column 1: '1\.200'.*thousands"):
        read("5;0;1\n1.200;1;0\n7;1;1\n", counts=1)
    assert read("0,529;0;1\n1,092;1;0\n7;1;1\n", counts=1).counts.tolist() == [0.529, 1.092, 7]
    assert read("1.529,0,1\n1.092,1,0\n", counts=1).counts.tolist() == [1.529, 1.092]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("id,a,b\n#0,1,0\nP1,0,1\nP2,1,1\nP3,0,0\n", "1 comment(s) look like samples, from line 2"),
        ("3,1,1\n12,1,-1\n25,-1,1\n", "column 1 was taken for labels; if it holds counts"),
        ("a,b,weight\n1,2,1\n2,1,2\n1,1,2\n", "column 'weight' was taken for a spin"),
    ],
)
def test_a_guess_that_could_change_the_fit_is_reported(text, doubt):
    (found,) = read(text).doubts
    assert doubt in found
