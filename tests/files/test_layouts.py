"""Which row is the header, and which column is which, in tables and pedigrees as people lay them out."""

import bz2
import datetime
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support.oracles import tabular_a

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning, read_pedigree, read_table

ROWS = "a1,1.5,20\na2,2.5,21\na3,3.5,23\n"
TABLE = "id,mass,tarsus\n" + ROWS
EXPECTED = pd.DataFrame({"id": ["a1", "a2", "a3"], "mass": [1.5, 2.5, 3.5], "tarsus": [20, 21, 23]})


def workbook(*sheets, hidden=0):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet()
        sheet.sheet_state = "hidden" if number < hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.active = hidden
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(method, **options):
    getattr(EXPECTED, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


TABLES = {
    "comments": '# by "A. Smith, 2020, spring\n#\n' + TABLE.replace("\na2", "\n#second brood\na2") + "# the end\n",
    "a comment as wide as the table": "# herd, year, season\n" + TABLE,
    "a header that is a comment": "# made by savetxt\n# " + TABLE.replace(",", " "),
    "a long title above spaces": "Chicks of the north wood\n" + TABLE.replace(",", " "),
    "notes above": "Year:,2020,,,,,\nPlace:,Wytham,,,,,\n" + TABLE.replace("\n", ",,,,\n"),
    "units": "id,mass,tarsus\n,g,(mm)\n" + ROWS,
    "records that end in a comma": "id,mass,tarsus\n" + ROWS.replace("\n", ",\n"),
    "records that end in two tabs": ("id,mass,tarsus\n" + ROWS.replace("\n", ",,\n")).replace(",", "\t"),
    "units of one column": "id,mass,tarsus\n-,kg/m2,\n" + ROWS,
    "groups above": ",size,\n" + TABLE,
    "merged cells and units": "id,size,\n,mass,tarsus\n,g,mm\n" + ROWS,
    "other sheets": workbook(
        [["x", "y"], [1, 2]], [], [["Notes"], ["by me"]], [list(EXPECTED), *EXPECTED.to_numpy().tolist()], hidden=1
    ),
    "bzip2": bz2.compress(TABLE.encode()),
    "xz": lzma.compress(TABLE.encode()),
    "zip": zipped(table=TABLE),
    "feather": written("to_feather"),
    "stata": written("to_stata", write_index=False),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_under_any_heading_and_in_any_format(file, name):
    pd.testing.assert_frame_equal(read_table(file(TABLES[name])), EXPECTED, check_dtype=False)


def test_repeated_names_are_joined_to_their_group(file):
    table = read_table(file("id,mass,,tarsus,\n,mean,sd,mean,sd\na,1,2,3,4\nb,5,6,7,8\n"))
    assert list(table) == ["id", "mass_mean", "mass_sd", "tarsus_mean", "tarsus_sd"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,mass,tarsus\nRing,Body mass,Leg length\n" + ROWS, "The one with 'Ring', 'Body mass'"),
        ("North wood chicks\n" + TABLE.replace(",", " "), "The one with 'North', 'wood'"),
        (TABLE + "# a4,1,2\n", "lines 5 look like records"),
    ],
)
def test_a_row_that_is_left_out_in_doubt_is_named(file, content, message):
    with pytest.warns(PyglmmWarning, match=message):
        pd.testing.assert_frame_equal(read_table(file(content)), EXPECTED, check_dtype=False)


@pytest.mark.parametrize("records", ["1,2,3,\n2,3,4,wet\n3,4,5,\n", "1,2,3,9\n1,3,4,9\n2,4,5,8\n"])
def test_a_short_header_that_is_unlike_rs_is_named(file, records):
    with pytest.warns(PyglmmWarning, match="one name short, so 'id' was taken for the name of the second column"):
        read_table(file("id,x,y\n" + records))


def test_records_are_not_taken_for_comments_or_units(file):
    assert read_table(file("# of eggs,nest\n3,a\n4,b\n")).columns[0] == "# of eggs"
    assert read_table(file("nest,eggs\n#1,3\n#2,4\n#N/A,5\n"))["eggs"].tolist() == [3, 4, 5]
    assert read_table(file('nest,note\na,"wet\n# and cold"\nb,dry\n'))["note"][0] == "wet\n# and cold"
    assert len(read_table(file("id,mass,tarsus\na0,n.d.,n.d.\n" + ROWS))) == 4
    assert len(read_table(file("id,dose,\na,none,x\nb,1,y\nc,2,z\nd,2,z\n"))) == 4
    with pytest.raises(PyglmmError, match="line 1 has 4 cells, and the others have 3"):
        read_table(file("id body mass tarsus\n" + ROWS.replace(",", " ")))


def test_a_workbook_keeps_true_dates_and_refuses_rounded_ids(file):
    days = [datetime.datetime(2020, 1, 31), None, datetime.datetime(2020, 3, 1, 12)]
    table = read_table(file(workbook([["day", "y"], *zip(days, [1, 2, 3], strict=True)])))
    assert table["day"].tolist() == pd.to_datetime(days).tolist()
    with pytest.raises(PyglmmError, match="too long to keep their digits"):
        read_pedigree(file(workbook([["id", "dam", "sire"], [276000912345678901, 0, 0], [2, 1, 0]])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(80), r"\(xls\).*CSV"),
        (zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet"), r"\(ods\)"),
        (zipped(**{"[Content_Types].xml": "<Types/>", "xl/workbook.bin": ""}), "such as xlsb"),
        (zipped(data=TABLE, pedigree=TABLE), "'data', 'pedigree'. Unzip"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "readRDS"),
        (lzma.compress(b"RDX3\nX\n"), "RData"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (TABLE.replace("a2", "a\0").encode(), "line 3 has a NUL"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_called_by_its_name(file, content, message):
    for read in (read_table, read_pedigree):
        with pytest.raises(PyglmmError, match=message):
            read(file(content))


def parents(source):
    pedigree = pyglmm.io.pedigrees.as_pedigree(source).fillna("")
    return {row[0]: tuple(row[1:]) for row in pedigree.to_numpy().tolist()}


FAMILY = {"a": ("", ""), "b": ("", ""), "c": ("a", "b"), "d": ("a", "")}
LINKS = "a,0,0\nb,0,0\nc,a,b\nd,a,0\n"
PEDIGREES = {
    "a first line with empty parents": LINKS.replace("0", ""),
    "a title above that": "North herd,,\n" + LINKS.replace("0", ""),
    "a title of one word": "Pedigree\n" + LINKS,
    "a title of two words above spaces": "North herd\n" + LINKS.replace(",", " "),
    "a title of three": "North herd pedigree\n" + LINKS.replace(",", " "),
    "a long title": "Pedigree of the north herd in 2020\n" + LINKS.replace(",", " "),
    "comments": "% asd\n# my own herd\na 0 0\nb 0 0\n# calves\nc a b\nd a 0\n#end\n",
    "a header that is a comment": "# Columns are:\n#   Animal Sire Dam\na 0 0\nb 0 0\nc b a\nd 0 a\n",
    "generic names": "V1,V2,V3\n" + LINKS,
    "units": "id,dam,sire\n(tag),(tag),(tag)\n" + LINKS,
    "units of a trait": "id,dam,sire,mass\n,,,kg\n" + LINKS.replace("\n", ",2\n"),
    "one unit for all": "id,dam,sire\ntag,tag,tag\n" + LINKS,
    "pandas's numbers": "0,1,2\n" + LINKS,
    "a title that names the parents": "Each animal with its dam and sire\n" + LINKS.replace(",", " "),
    "two languages": "Tier,Mutter,Vater\nanimal,dam,sire\n" + LINKS,
    "merged cells": "animal,parents,\n,dam,sire\n" + LINKS,
    "notes above": "Herd:,north,\nExported:,2020,by me\nid,dam,sire\n" + LINKS,
    "R's row names": "id dam sire\n1 a 0 0\n2 b 0 0\n3 c a b\n4 d a 0\n",
    "records that end in a comma": "id,dam,sire\n" + LINKS.replace("\n", ",\n"),
    "a record number": "ID,Animal,Sire,Dam\n1,a,0,0\n2,b,0,0\n3,c,b,a\n4,d,0,a\n",
    "a record number and repeats": "ID,Animal,Sire,Dam\n1,a,0,0\n2,b,0,0\n3,c,b,a\n4,d,0,a\n5,d,0,a\n",
    "a record number and a rare name": "ID,Beast,Sire_no,Dam_no\n1,a,0,0\n2,b,0,0\n3,c,b,a\n4,d,0,a\n",
    "the id last": "weight,born,father,mother,bird\n1,2,0,0,a\n1,2,0,0,b\n3,2,b,a,c\n3,2,0,a,d\n",
    "a hidden sheet": workbook([["x", "y", "z"]], [[], *([None, *row.split(",")] for row in LINKS.split())], hidden=1),
}


@pytest.mark.parametrize("name", PEDIGREES)
def test_a_pedigree_in_any_layout(file, name):
    assert parents(file(PEDIGREES[name])) == FAMILY


@pytest.mark.parametrize(
    "content",
    [
        "1 a 0 0\n2 b 0 0\n3 c a b\n4 d a 0\n",
        "x a 0 0\nx b 0 0\nx c a b\ny d a 0\n",
        "a F 0 0\nb M 0 0\nc M a b\nd F a 0\n",
        "a 0 0 f\nb 0 0 m\nc b a m\nd 0 a f\n",
        "a,0,0,2001,x\nb,0,0,2002\nc,a,b,2005,y\nd,a,0,2006,z\n",
    ],
    ids=["a record number", "a family", "the sex before the parents", "sexes that put the sire first", "a short line"],
)
def test_more_columns_without_a_header(file, content):
    with pytest.warns(PyglmmWarning, match="By position|line 2 has 4 cells"):
        assert parents(file(content)) == FAMILY


def test_a_record_number_among_numbered_animals(file):
    with pytest.warns(PyglmmWarning, match="taken from 'Animal', and not 'ID'"):
        assert parents(file("ID,Animal,Dam,Sire\n1,2,0,0\n2,1,0,0\n3,9,1,2\n"))["9"] == ("1", "2")
    assert parents(file("ID,Animal,Dam,Sire\n1,17,0,0\n2,18,0,0\n3,19,1,2\n"))["3"] == ("1", "2")


def test_an_empty_or_absent_parent_column(file):
    assert parents(file("a,,\nb,,\nc,,a\n"))["c"] == parents(file("id,dam,sire\na,,\nc,,a\n"))["c"] == ("", "a")
    assert parents(file("a,,\nb,,\nc,a,\n"))["c"] == ("a", "")
    for content in ("id,sire\na,0\nc,a\n", "id,sire,sex,mass\na,0,M,1.5\nc,a,F,2.5\n"):
        with pytest.warns(PyglmmWarning, match="no column for the dam"):
            assert parents(file(content))["c"] == ("", "a")


@pytest.mark.filterwarnings("ignore:Parents with no row")
@pytest.mark.parametrize(
    "content", ["Bella,,\nRex,Luna,Max\nBo,,\n", "Bella,Ann,Tom\nRex,Luna,Max\n", "K7,D1,S2\nA1,0,0\n"]
)
def test_a_first_animal_with_no_relatives_is_kept(file, content):
    assert content.partition(",")[0] in parents(file(content))


@pytest.mark.parametrize("content", ["a\nb 0 0\nc a b\nd a 0\n", "1 0\n2 0 0\n3 2 0\n4 2 0\n", LINKS + "e,a\n"])
def test_a_short_line_of_a_pedigree_is_never_dropped(file, content):
    with pytest.raises(PyglmmError, match=r"line \d has \d cell"):
        read_pedigree(file(content))


@pytest.mark.parametrize("name", ["herd.fam", "herd.ped"])
def test_plink_files_with_more_columns(file, name):
    assert parents(file("f a 0 0 2 -9 1 1\nf b 0 0 1 -9 1 2\nf c b a 1 3 2 2\nf d 0 a 2 4 1 1\n", name)) == FAMILY


def test_ids_in_an_index_without_a_name():
    assert parents(pd.DataFrame(FAMILY.values(), list(FAMILY), ["dam", "sire"]).assign(mass=2)) == FAMILY


def test_exponents_in_a_pedigree(file):
    assert parents(file("id,dam,sire\n100000,0,0\n1200000,0,0\n7,1e+05,1.2e+06\n"))["7"] == ("100000", "1200000")
    with pytest.raises(PyglmmError, match="too long to keep their digits, in row 2"):
        read_pedigree(file("id,dam,sire\n1,0,0\n2.76001E+11,1,0\n"))


@pytest.fixture
def bulls(rng):
    """An inbred pedigree of sires and maternal grandsires, with its matrix from the full pedigree, dams and all."""
    sires, grandsires = ([rng.integers(-1, i) if i else -1 for i in range(30)] for _ in range(2))
    full_dams = np.ravel([(-1, 2 * i) for i in range(30)])  # each bull follows his own dam
    full_sires = np.ravel([(2 * g + 1, 2 * s + 1) for g, s in zip(grandsires, sires, strict=True)])
    ids = np.array([*(f"b{i}" for i in range(30)), None])
    pedigree = pd.DataFrame({"id": ids[:-1], "MGS": ids[grandsires], "sire": ids[sires]})
    return pedigree, tabular_a(full_dams, full_sires)[1::2, 1::2]


def test_maternal_grandsires(bulls):
    pedigree, expected = bulls
    related = pyglmm.inverse_a(pedigree[::-1])
    assert related.ids.tolist() == pedigree["id"][::-1].tolist()
    assert expected.diagonal().max() > 1.1
    np.testing.assert_allclose(related.inverse @ expected[::-1, ::-1], np.eye(30), atol=1e-10)
    np.testing.assert_allclose(related.inbreeding[::-1], expected.diagonal() - 1, atol=1e-12)


@pytest.mark.parametrize("make_base", [False, True])
def test_pruning_keeps_maternal_grandsires(bulls, make_base):
    pedigree, expected = bulls
    pruned = pyglmm.prune_ped(pedigree, keep := ["b27", "b28", "b29"], make_base)
    assert len(pruned) < 30
    np.testing.assert_allclose(
        np.linalg.inv(pyglmm.inverse_a(pruned, nodes=keep).inverse.toarray()), expected[27:, 27:]
    )


def test_a_maternal_grandsire_beside_a_dam(file):
    header = "id,dam,sire,mgs\ng,,,\nh,,,\n"
    assert parents(file(header + "m,,,\nx,m,,g\ny,n,,h\n")) == {
        **dict.fromkeys("gh", ("", "")),
        **{"m": ("", "g"), "n": ("", "h"), "x": ("m", ""), "y": ("n", "")},
    }
    with pytest.warns(PyglmmWarning, match="offspring of 'm' disagree"):
        assert parents(file(header + "m,,h,\nx,m,,g\n"))["m"] == ("", "h")


def test_a_genetic_group_beside_a_maternal_grandsire():
    pedigree = pd.DataFrame({"id": ["g", "x"], "dam": [None, "old"], "sire": None, "mgs": [None, "g"]})
    with warnings.catch_warnings(action="error"):
        assert pyglmm.inverse_a(pedigree, groups="old").group_shares()["old"].tolist() == [0, 0.25, 1]
