"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pytest

from pyglmm import PyglmmError, PyglmmWarning, read_pedigree, read_table, read_tree

TABLE = "id,größe,sex\na1,1.5,F\na2,NA,M\na3,-20.25,F\n"
EXPECTED = pd.DataFrame({"id": ["a1", "a2", "a3"], "größe": [1.5, np.nan, -20.25], "sex": list("FMF")})


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        gzip.compress(TABLE.encode(), mtime=0),
        TABLE.replace("\n", "\r"),
        TABLE.replace("\n", "\r\n\r\n"),
        TABLE.replace(",", "\t").replace("NA", ""),
        TABLE.replace(",", "   ").replace("NA", "."),
        TABLE.replace(",", " , "),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("\n", ",,\n") + ",,,,\n",
        "Wing sizes in 2020\n\n" + TABLE,
        "Wing sizes,,\n" + TABLE,
        '"","id","größe","sex"\n"1","a1",1.5,"F"\n"2","a2",NA,"M"\n"3","a3",-20.25,"F"\n',
        "sep=,\n" + TABLE,
        '"id" "größe" "sex"\n"1" "a1" 1.5 "F"\n"2" "a2" NA "M"\n"3" "a3" -20.25 "F"\n',
    ],
    ids=repr,
)
def test_a_table_however_it_was_saved(file, content):
    pd.testing.assert_frame_equal(read_table(file(content)), EXPECTED, check_dtype=False)


def test_a_code_page_is_read_with_a_warning(file):
    with pytest.warns(PyglmmWarning, match="Windows-1252"):
        assert read_table(file(TABLE.encode("cp1252"))).columns[1] == "größe"


def test_decimals_that_may_be_ids_draw_a_warning(file):
    with pytest.warns(PyglmmWarning, match="'1.1', '1.10' were read as numbers"):
        read_table(file("g,y\n1.1,1\n1.1,2\n1.10,3\n1.10,4\n"))


def test_ids_that_would_merge_or_lose_digits_stay_text(file):
    table = read_table(file("a,b,c,d\n007,123456789012345678,01,1_2\n7,123456789012345679,02,1_3\n"))
    assert table.iloc[0].tolist() == ["007", "123456789012345678", "01", "1_2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "Cannot read|no rows"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3 has 2 cells"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "begins with 'Total'"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        ("a;b\n1,234;x\n12;y\n", "decimals or thousands"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-12], "Cannot read"),
    ],
    ids=repr,
)
def test_bad_tables(file, content, message):
    with pytest.raises(PyglmmError, match=message):
        read_table(file(content))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("id,dam,sire\n1,NA,NA\n2,,\n3,1,2\n", "p.csv"),
        ("1 0 0\n2 0 0\n3 1 2\n", "p.txt"),
        ("Sex\tFather\tID\tMother\nF\t*\t1\t*\nM\t.\t2\t.\nF\t2.0\t3\t1.0\nF\t2\t3\t1\n", "p.tsv"),
        ("calf,p1,p2\n1,0,0\n2,0,0\n3,1,2\n", "p.csv"),
        ("f 1 0 0 2 -9\nf 2 0 0 1 -9\nf 3 2 1 1 -9\n", "p.fam"),
    ],
)
def test_a_pedigree_however_it_was_written(file, content, name):
    assert read_pedigree(file(content, name)).fillna("?").to_numpy().tolist() == [list("1??"), list("2??"), list("312")]


def test_parents_without_a_row_are_added_and_counted(file):
    with pytest.warns(PyglmmWarning, match="founders .2.: 'm1', 'f1'"):
        assert read_pedigree(file("c1,m1,f1\nc2,m1,f1\n"))["id"].tolist() == ["m1", "f1", "c1", "c2"]


NEXUS = """#NEXUS
[a comment]
BEGIN TREES;
  TRANSLATE 1 Parus_major, 2 'Sitta europaea', 3 C;
  TREE one = [&R] ((1:1,2:1)0.98:1,3:2);
END;
"""


@pytest.mark.parametrize(
    "content", [NEXUS, NEXUS.encode("utf-16"), "((Parus_major:1, 'Sitta europaea':1)0.98[note]:1,\r\nC:2);"], ids=repr
)
def test_a_tree(file, content):
    tree = read_tree(file(content))
    assert np.array(tree.labels)[tree.is_tip].tolist() == ["Parus_major", "Sitta europaea", "C"]
    assert tree.parents.tolist() == [-1, 0, 1, 1, 0]
    assert tree.lengths[1:].tolist() == [1, 1, 1, 2]
