"""One data set, saved in all the ways that people save it, must give one model."""

import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import polars
import pytest
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model

CLEAN = pd.DataFrame(
    {
        "animal": [11, 12, 13, 14, 15, 16],
        "body.mass": [20.125, np.nan, 19.5, 1021.25, -3.0, 7.75],
        "größe des tiers": [1.5, 2.25, 3, 0.5, 12, 4],
        "family": ["Ré", "b", "Ré", "c", "b", "c"],
        "trait": list("uvuvuu"),
        "units": [1, 1, 2, 3, 5, 8],
    }
)
PEDIGREE = pd.DataFrame(
    {"id": range(11, 17), "dam": [None, None, 11, 11, 13, 13], "sire": [None, None, 12, None, 12, 14]}
)
FORMULA = "body.mass ~ `größe des tiers` + trait + units + (1 | animal) + (1 | family)"
CSV = CLEAN.to_csv(index=False)


def essence(data, pedigree=PEDIGREE):
    model = build_model(FORMULA, data, pedigree)
    animal, family = model.random
    related = animal.design @ np.linalg.inv(animal.relationship.inverse.toarray()) @ animal.design.T
    numbers = np.column_stack(
        [model.responses.each[0].data.y[0], model.fixed.design.toarray(), related, family.design.toarray()]
    )
    return pd.DataFrame(numbers).round(12), model.fixed.names + list(family.levels)


def assert_as_clean(*sources):
    (ours, names), (expected, expected_names) = essence(*sources), essence(CLEAN)
    pd.testing.assert_frame_equal(ours, expected)
    assert names == expected_names


def workbook(frame, **options):
    frame.to_excel(buffer := io.BytesIO(), index=False, **options)
    return buffer.getvalue()


TABLES = {
    "tabs": CLEAN.to_csv(sep="\t", index=False, na_rep="."),
    "spaces, quotes and row names": CLEAN.set_axis([2, 3, 5, 8, 9, 10]).to_csv(sep=" ", index_label=False, na_rep="NA"),
    "row numbers": CLEAN.to_csv(),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=",", index=False),
    "three decimals after commas": CLEAN.to_csv(sep=";", decimal=",", index=False, float_format="%.3f"),
    "decimal commas in quotes": CLEAN.to_csv(decimal=",", index=False),
    "a title and empty rows": "Chicks, spring 2020\n\n" + CSV.replace("\n", "\r\n\r\n"),
    "stray spaces": CSV.replace(",", "\xa0, "),
    "carriage returns in UTF-16": CSV.replace("\n", "\r").encode("utf-16"),
    "decomposed accents": unicodedata.normalize("NFD", CSV).encode("utf-8-sig"),
    "ids with leading zeros": CSV.replace("\n1", "\n001"),
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "xlsx": workbook(CLEAN, startrow=2, startcol=1),
    "parquet": CLEAN.set_index("animal").to_parquet(),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(file, name):
    assert_as_clean(file(TABLES[name]))


def test_a_windows_code_page(file):
    with pytest.warns(PyglmmWarning, match="Windows-1252"):
        assert_as_clean(file(CSV.encode("cp1252")))


FRAMES = {
    "nullable": CLEAN.convert_dtypes(),
    "arrow": CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "objects": CLEAN.astype(object),
    "categorical": CLEAN.astype({"animal": "category", "trait": "category"}),
    "a repeated index": CLEAN.set_axis([5, 5, 3, 3, "x", None]),
    "ids in the index": CLEAN.set_index(["animal", "family"]),
    "ids of every type": CLEAN.assign(animal=[11, 12.0, "13", " 14", "15.0", "16.00"]),
    "polars": polars.from_pandas(CLEAN).lazy(),
    "a dict": CLEAN.to_dict("list"),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(name):
    assert_as_clean(FRAMES[name])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.25", "two", "'two' in row 2"),
        ("2.25", '"2,25"', "'2,25' in row 2"),
        ("19.5", "n.d.", "'n.d.' in row 3"),
        ("19.5", "Inf", "infinite in row 3"),
        ("2.25", "-inf", "infinite in row 2"),
        ("\n13", "\n1.30000E+17", "too long to keep their digits, in row 3"),
    ],
)
def test_a_bad_cell_is_named(file, old, new, message):
    with pytest.raises(PyglmmError, match=message):
        essence(file(CSV.replace(old, new)))


@pytest.mark.parametrize("cells", [["1,5", "2,5"], ["12%", "3%"], ["1,200.5", "$3"]])
def test_numbers_that_cannot_be_read_are_never_a_factor(cells):
    with pytest.raises(PyglmmError, match="units holds numbers, but also text"):
        essence(CLEAN.assign(units=cells * 3))


def test_points_that_may_group_thousands(file):
    with pytest.raises(PyglmmError, match=r"point of '1.234' could mark decimals or thousands"):
        pyglmm.read_table(file("a;b\n1.234;0,5\n12;1,25\n"))


def test_ids_keep_their_zeros_and_digits(file):
    long = 123456789012345678
    pedigree = file(f"id,dam,sire\n7,0,0\n007,0,0\n{long},7,007\n{long + 1},7,0\n", "pedigree.csv")
    tables = (
        file("animal,y\n007,1\n007,2\n"),
        pd.DataFrame({"animal": pd.array([long + 1] * 2), "y": [1, 2]}).to_parquet(),
    )
    for data, expected in zip((tables[0], file(tables[1], "p")), ("007", str(long + 1)), strict=True):
        term = build_model("y ~ (1 | animal)", data, pedigree).random[0]
        assert term.levels[term.design.indices[0]] == expected


ROWS = "11 0 0\n12 0 0\n13 11 12\n14 11 0\n15 13 12\n16 13 14\n"
PEDIGREES = {
    "no header": ROWS,
    "stars, upside down": "\r".join(ROWS.replace(" 0", ";*").replace(" ", ";").split("\n")[::-1]),
    "named in another order": PEDIGREE.assign(sex="F")[["sire", "sex", "id", "dam"]]
    .rename(columns={"sire": "Dad", "dam": "MOTHER_ID"})
    .to_csv(),
    "repeated rows": "animal,mum,father\n" + (ROWS + ROWS).replace(" 0", ",").replace(" ", ","),
    "xlsx": workbook(PEDIGREE),
    "parquet": PEDIGREE.to_parquet(),
}


@pytest.mark.parametrize("name", PEDIGREES)
def test_pedigrees(file, name):
    assert_as_clean(CLEAN, file(PEDIGREES[name]))


def test_columns_taken_by_position_are_reported_where_that_could_matter(file):
    with pytest.warns(PyglmmWarning, match="'calf', 'p1', 'p2' were taken.*other columns"):
        pyglmm.inverse_a(PEDIGREE.set_axis(["calf", "p1", "p2"], axis=1).assign(born=2020))
    swapped = file("b 0 0\nc 0 0\nd 0 0\ne 0 0\nx b c\ny b d\nz b e\n")
    assert len(pyglmm.inverse_a(swapped).ids) == 7
    with pytest.warns(PyglmmWarning, match="far fewer dams than sires"):
        pyglmm.read_pedigree(swapped)


def test_other_words_for_an_unknown_parent_and_a_second_header(file):
    assert_as_clean(
        CLEAN, file(",parents,parents\nid,dam,sire\n" + ROWS.replace(" 0 0", " Unknown 000").replace(" ", ","))
    )


def test_near_misses_are_pointed_out(file):
    with pytest.warns(PyglmmWarning, match="Check that 'bella' are not 'Bella'"):
        pyglmm.read_pedigree(file("id,dam,sire\nBella,,\ncalf,bella,\n"))
    for column in ("trait", "family"):
        with pytest.warns(PyglmmWarning, match=f"In {column}, 'U.' and 'u' are different levels"):
            essence(CLEAN.assign(**{column: [*"uuuvv", "U."]}))


@pytest.mark.parametrize(
    ("data", "pedigree", "message"),
    [
        (pd.concat([CLEAN, CLEAN[2:4]]), PEDIGREE, "within a level of animal are exact copies, in rows 7, 8"),
        (CLEAN, None, "No pedigree was given"),
        (CLEAN, PEDIGREE.fillna(9999), "'9999' is both the dam and the sire of 2 animals"),
        (CLEAN.replace(1021.25, -999), PEDIGREE, "body.mass is -999 in row 4"),
        (CLEAN.assign(units=[1, 1, 2, 3, 9999, 8]), PEDIGREE, "units is 9999 in row 5"),
        (CLEAN.assign(units=["2020-04-01", "2020-04-02"] * 3), PEDIGREE, "dates as text, so it is a factor with 2"),
        (CLEAN.assign(units=["01.04.2020", "2.4.2020"] * 3), PEDIGREE, "dates as text"),
    ],
    ids=["copies", "no pedigree", "unknown parent", "missing response", "missing covariate", "dates", "dotted dates"],
)
def test_likely_slips_are_pointed_out(data, pedigree, message):
    with pytest.warns(PyglmmWarning, match=message):
        build_model("body.mass ~ units + (1 | animal)", data, pedigree)


def test_a_copy_among_real_repeats_is_no_slip():
    data = pd.concat([CLEAN, CLEAN[2:4].assign(**{"body.mass": [19.5, 20]})])
    assert len(build_model(FORMULA, data, PEDIGREE).responses.row) == 8


def test_errors_say_how_the_input_was_taken():
    with pytest.raises(PyglmmError, match="By position, 'isä', 'emä', 'eläin' were taken"):
        build_model(FORMULA, CLEAN, PEDIGREE.iloc[:, ::-1].set_axis(["isä", "emä", "eläin"], axis=1))
    for column in ("body.mass", "units"):
        with pytest.raises(PyglmmError, match="For decimal commas"):
            build_model(FORMULA, CLEAN.assign(**{column: ["1,5", "2,25", "3"] * 2}), PEDIGREE)


def test_a_stray_byte_leaves_the_other_letters_alone(file):
    with pytest.warns(PyglmmWarning, match="line 3"):
        assert pyglmm.read_table(file("a,b\nü,1\n".encode() + b"\xe9,2\n"))["a"].tolist() == ["ü", "é"]


def test_a_fam_file_whose_ids_repeat_between_families(file):
    pedigree = pyglmm.read_pedigree(file("a 1 0 0 1 -9\nb 1 0 0 1 -9\nb 2 1 0 1 -9\nc 3 2 0 1 -9\n", "p.fam"))
    assert pedigree.set_index("id")["sire"].to_dict() == {"a_1": None, "b_1": None, "b_2": "b_1", "c_3": "b_2"}


@pytest.mark.filterwarnings("ignore:Dominance relationships assume")
def test_one_table_as_both_records_and_pedigree(file):
    table = PEDIGREE.rename(columns={"id": "self"}).assign(y=CLEAN["units"])
    path, options = file(table.to_csv(index=False)), {"nitt": 4, "burnin": 0}
    direct = quick("y ~ dominance(animal) + (1 | animal)", path, path, **options)
    related = {"self": pyglmm.inverse_a(PEDIGREE), "copy": pyglmm.dominance(PEDIGREE)}
    spelt_out = quick("y ~ 1", table.assign(copy=table["self"]), random="copy + self", ginverse=related, **options)
    np.testing.assert_array_equal(direct.heritability(broad=True), spelt_out.heritability(broad=True))
    np.testing.assert_allclose(
        direct.predict({"animal": [12, 11]}, marginal=None), direct.predict(marginal=None).iloc[[1, 0]]
    )


def test_trees_agree_with_dendropy(file, rng):
    dendropy = pytest.importorskip("dendropy")
    text = "[&R] ('A''s tip':1e-1,(B_b:[&rate=[1,2]]2,'C, c':2.5)'9/9':1,\n(D:1,E:1,F:1)inner[x]:0)root:0.0;"
    theirs = dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True)
    (expected,) = pyglmm.io.trees.as_trees(theirs)
    for content in (
        text,
        theirs.as_string("nexus", translate_tree_taxa=True),
        "#nexus begin trees; tree * t = " + text,
    ):
        tree = pyglmm.read_tree(file(content))
        assert (tree.labels, tree.parents.tolist()) == (expected.labels, expected.parents.tolist())
        np.testing.assert_array_equal(tree.lengths, expected.lengths)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((A:1,B:1):1,\nC:2;", "never closed, in line 2"),
        ("(A:1,B:x);", "'x' is not the length"),
        ("(A:1,B:1));", "out of place"),
        ("('A:1,B:1);", "out of place"),
        ("(A:1,B:1[);", "comment is never closed"),
    ],
)
def test_a_broken_tree_is_located(file, text, message):
    with pytest.raises(PyglmmError, match=message):
        pyglmm.read_tree(file(text))


def test_branches_of_no_length_and_rounded_ones():
    related = pyglmm.inverse_a("(((A:0,B:0):0.33333,C:0.33334):0,(D:0.3333,E:0.3333):-1e-17);", nodes="TIPS")
    expected = (
        np.eye(5) + np.outer(related.ids == "A", related.ids == "B") + np.outer(related.ids == "B", related.ids == "A")
    )
    np.testing.assert_allclose(np.linalg.inv(related.inverse.toarray()), expected, atol=2e-4)


def test_a_ladder_of_fifty_thousand_tips(file):
    tips = 50_000
    text = "(" * (tips - 1) + "t0:1" + "".join(f",t{i}:{i}):1" for i in range(1, tips)) + ";"
    data = pd.DataFrame({"animal": [f"t{i}" for i in range(0, tips, 50)], "y": np.sin(np.arange(1000))})
    fit = quick("y ~ (1 | animal)", data, file(text), nitt=2, burnin=0, sampler="gibbs")
    assert len(fit.breeding_values()) == 2 * tips - 2


def test_absent_species_are_listed_with_their_nearest_names():
    data = pd.DataFrame({"animal": ["Parus major", "Sita europaea", "Dodo"], "y": [1, 2, 4]})
    with pytest.raises(PyglmmError, match=r": 'Dodo', 'Sita europaea' \(nearest: 'Sitta_europaea'\) \(rows 2, 3\)"):
        build_model("y ~ (1 | animal)", data, "((Parus_major:1,Sitta_europaea:1):1,Pica_pica:2);")


def test_names_stay_names_in_the_commands_files(file, tmp_path):
    from pyglmm.cli import main

    data = file("animal,y\n=1+1,1\n-5,2\n@x,4\n", "data.csv")
    pedigree = file("id,dam,sire\n=1+1,0,0\n-5,0,0\n@x,=1+1,-5\n")
    arguments = [
        "y ~ (1 | animal)",
        data,
        "--pedigree",
        pedigree,
        "--nitt",
        20,
        "--quiet",
        "--output",
        tmp_path / "out",
    ]
    assert main(["fit", *map(str, arguments)]) == 0
    assert pd.read_csv(tmp_path / "out" / "breeding_values.csv")["id"].tolist() == ["'=1+1", "-5", "'@x"]
