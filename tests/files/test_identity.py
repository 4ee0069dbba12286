"""An id or a level stays itself through every reader, kind of frame, join, label and saved fit."""

import datetime
import io
import json
import os
import string
import tempfile
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.oracles import quick
from support.saved_levels import report

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning
from pyglmm.model.build import build_model
from pyglmm.model.newdata import NewTable
from pyglmm.storage.codec import decode, digest, encode

EXAMPLES = int(os.environ.get("PROPERTY_EXAMPLES", 300))
SHORT = {"nitt": 6, "burnin": 0, "chains": 1, "sampler": "gibbs", "pr": True}
LONG = 276000912345678900


def seeded(share):
    quiet = {"database": None, "deadline": None, "suppress_health_check": list(HealthCheck)}
    return settings(derandomize=True, max_examples=int(share * EXAMPLES), **quiet)


# Each id is a pair: the value that a frame would hold, and the label that it must have.
NAMES = st.text(string.ascii_letters + "0123456789 .,;:_-/'\"()é中", min_size=1, max_size=6).map(lambda end: f"q{end}x")
KINDS = [
    st.integers(1, 10**6).map(lambda n: (n, str(n))),
    st.integers(LONG, LONG + 9).map(lambda n: (n, str(n))),
    st.integers(1, 9).map(lambda n: (n * 1e5, f"{n}00000")),
    st.builds("{}{}".format, st.sampled_from(["", "0", "00"]), st.integers(1, 12)).map(lambda text: (text, text)),
    st.builds("{}.{}".format, st.integers(1, 2), st.sampled_from([1, 10, 100, 2, 20])).map(lambda text: (text, text)),
    st.builds("{}E{}".format, st.integers(1, 20), st.integers(1, 2)).map(lambda text: (text, text)),
    st.dates(datetime.date(1950, 1, 1), datetime.date(2050, 1, 1)).map(lambda day: (day, str(day))),
    NAMES.map(lambda text: (text, text)),
]
id_lists = st.one_of([st.lists(kind, min_size=3, max_size=6, unique=True) for kind in KINDS]).map(
    lambda pairs: tuple(map(list, zip(*pairs, strict=True)))
)


def as_text(value):
    """As R's write.csv spells it."""
    return f"{value:.0e}" if isinstance(value, float) and value >= 1e5 else None if value is None else str(value)


def frame_of(columns, dtype=object):
    return pd.DataFrame({name: pd.Series(values, dtype=dtype) for name, values in columns.items()})


def delimited(columns, **options):
    texts = {name: list(map(as_text, values)) for name, values in columns.items()}
    return frame_of(texts).to_csv(index=False, na_rep="NA", **options).encode()


def workbook(columns):
    """A workbook holds a long id only as text."""
    cells = {
        name: [str(v) if isinstance(v, int) and v >= LONG else v for v in column] for name, column in columns.items()
    }
    frame_of(cells).to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


def arrow(columns):
    return polars.DataFrame(columns).to_pandas(use_pyarrow_extension_array=True)


def binary(columns, method):
    getattr(polars.DataFrame(columns), method)(buffer := io.BytesIO())
    return buffer.getvalue()


FILES = {
    "commas": delimited,
    "tabs": lambda columns: delimited(columns, sep="\t"),
    "spaces": lambda columns: delimited(columns, sep=" "),
    "xlsx": workbook,
    "parquet": lambda columns: binary(columns, "write_parquet"),
    "feather": lambda columns: binary(columns, "write_ipc"),
}
FRAMES = {
    "a dict": dict,
    "objects": frame_of,
    "nullable": lambda columns: pd.DataFrame({name: pd.array(values) for name, values in columns.items()}),
    "categorical": lambda columns: frame_of(columns).astype({name: "category" for name in columns if name != "y"}),
    "arrow": arrow,
    "polars": polars.DataFrame,
    "arrow dictionaries": lambda columns: arrow(polars.DataFrame(columns).cast({polars.String: polars.Categorical})),
}
forms = st.sampled_from([*FILES, *FRAMES])


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    """Columns in one of the forms: as a frame, or as the path of a file."""
    folder = tmp_path_factory.mktemp("forms")

    def held(form, columns):
        if form in FRAMES:
            return FRAMES[form](columns)
        path = Path(tempfile.mkdtemp(dir=folder)) / "table"
        path.write_bytes(FILES[form](columns))
        return path

    return held


def records(values, column="animal"):
    return {column: values * 2, "y": np.sin(np.arange(2.0 * len(values))).tolist()}


def family(values):
    """The last is the offspring of the first two."""
    unknown = [None] * (len(values) - 1)
    return {"id": values, "dam": [*unknown, values[0]], "sire": [*unknown, values[1]]}


def levels_of(term, design=None):
    """That of each record."""
    return [term.levels[j] for j in (term.design if design is None else design).indices]


def without_midnight(labels):
    """A pedigree has no types, so the dates of a workbook come with their time of day."""
    return [label.removesuffix(" 00:00:00") for label in labels]


@seeded(0.2)
@given(id_lists, forms, forms)
def test_levels_through_any_table_and_new_data(held, ids, form, other):
    values, labels = ids
    model = build_model("y ~ 1", held(form, records(values, "plot")), random="plot")
    term = model.random[0]
    assert levels_of(term) == labels * 2
    design = NewTable(model, held(other, records(values[::-1], "plot"))).design(term, marginal=False)
    assert levels_of(term, design.fitted) == labels[::-1] * 2


@seeded(0.2)
@given(id_lists, forms, forms)
def test_ids_through_any_pedigree_and_its_join_to_any_table(held, ids, form, other):
    values, labels = ids
    term = build_model("y ~ 1", held(other, records(values)), held(form, family(values)), random="animal").random[0]
    assert without_midnight(term.relationship.ids) == labels
    assert without_midnight(levels_of(term)) == labels * 2
    assert np.flatnonzero(term.relationship.inverse.toarray()[-1] < 0).tolist() == [0, 1]


def write_genotypes(folder, form, texts, counts):
    if form == "vcf":
        calls = "\t".join(["0/0", "0/1", "1/1"][count] for count in counts)
        header = "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *texts])
        (path := folder / "x.vcf").write_text(
            f"##fileformat=VCFv4.3\n{header}\n1\t5\tm\tA\tG\t.\t.\t.\tGT\t{calls}\n", "utf-8"
        )
    elif form == "bed":
        codes = sum([3, 2, 0][count] << 2 * i for i, count in enumerate(counts))
        (path := folder / "x.bed").write_bytes(b"\x6c\x1b\x01" + codes.to_bytes((len(counts) + 3) // 4, "little"))
        (folder / "x.bim").write_text("1 m 0 5 A G\n")
        (folder / "x.fam").write_text("".join(f"f {text} 0 0 1 -9\n" for text in texts), "utf-8")
    else:
        (path := folder / "x.raw").write_text(
            "FID IID PAT MAT SEX PHENOTYPE m_A\n"
            + "".join(f"f {text} 0 0 1 -9 {count}\n" for text, count in zip(texts, counts, strict=True)),
            "utf-8",
        )
    return path


@seeded(0.15)
@given(id_lists, forms | st.sampled_from(["vcf", "bed", "raw"]), forms)
def test_ids_through_any_genotypes_and_their_join(held, ids, form, other):
    values, labels = ids
    counts, texts = [i % 3 for i in range(len(values))], list(map(as_text, values))
    if form in ("bed", "raw") and any(set(text) & set(' "') for text in texts):
        form = "vcf"  # PLINK's ids have no spaces, and it knows no quotes
    with tempfile.TemporaryDirectory() as folder:
        native = form in ("vcf", "bed", "raw")
        source = (
            write_genotypes(Path(folder), form, texts, counts) if native else held(form, {"id": values, "m": counts})
        )
        genotypes = pyglmm.read_genotypes(source)
    assert without_midnight(genotypes.ids) == labels
    assert genotypes.to_frame().iloc[:, 0].tolist() == counts
    model = build_model("y ~ 1", held(other, records(values, "tree")), markers=pyglmm.Ridge(genotypes, id="tree"))
    assert model.markers[0].individual.tolist() == list(range(len(values))) * 2


@seeded(0.2)
@given(id_lists, st.booleans(), forms)
def test_ids_through_any_tree_and_its_join(held, ids, nexus, other):
    values, labels = ids
    quoted = ["'{}'".format(as_text(value).replace("'", "''")) for value in values]
    tips = ",".join(f"{tip}:1" for tip in (range(1, len(values) + 1) if nexus else quoted))
    names = ", ".join(f"{i + 1} {name}" for i, name in enumerate(quoted))
    with tempfile.TemporaryDirectory() as folder:
        text = f"#NEXUS\nbegin trees; translate {names}; tree t = ({tips}); end;" if nexus else f"({tips});"
        (path := Path(folder) / "tree").write_text(text, "utf-8")
        term = build_model("y ~ 1", held(other, records(values)), path, random="animal").random[0]
    assert levels_of(term) == labels * 2


@seeded(0.07)
@given(id_lists, forms, forms)
def test_levels_through_a_saved_fit(held, ids, form, other):
    values, labels = ids
    fit = quick("y ~ 1", held(form, records(values, "plot")), random="plot", **SHORT)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        loaded = pyglmm.load(path)
    assert list(loaded.Sol) == list(fit.Sol)
    assert sorted(loaded.breeding_values("plot").index) == sorted(labels)
    new = loaded.predict(held(other, records(values, "plot")), marginal=None)
    np.testing.assert_allclose(new["fit"], fit.predict(marginal=None)["fit"])


@seeded(0.2)
@given(st.lists(st.tuples(*[st.text("a.()'", min_size=1, max_size=3)] * 2), min_size=3, max_size=9, unique=True))
def test_any_combinations_have_their_own_labels(pairs):
    data = pd.DataFrame(pairs * 2, columns=["f", "g"]).assign(y=np.arange(2.0 * len(pairs)))
    fitted = data[data.index % len(pairs) > 0]
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):  # of levels that are spelt almost alike
        model = build_model("y ~ 1", fitted, random="f:g")
    term = model.random[0]
    assert len(set(term.levels)) == len(pairs) - 1
    design = NewTable(model, data).design(term, marginal=False)
    assert levels_of(term, design.fitted) == levels_of(term)
    assert design.new.tocoo().row.tolist() == [0, len(pairs)]


TIMES = pd.date_range("2020-03-28", periods=4, freq="D")
INDEXES = [
    TIMES,
    TIMES.tz_localize("Europe/Berlin"),
    TIMES.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    TIMES.to_period("D").rename("day"),
    TIMES - TIMES[0],
    pd.Index(TIMES.date),
    pd.Index([datetime.time(hour) for hour in range(4)]),
    pd.Index(pd.array([LONG + 1, None, 3, 4])),
    pd.Index([2**70, 2**70 + 1, "a", 1.5]),
    pd.Index([Decimal("1.10"), Decimal("1.1000001"), Decimal(LONG + 1), Decimal(4)]),
    pd.Index([("a", 1), ("a", 2), ("b",), "c"], tupleize_cols=False),
    pd.Index(list("abcd"), dtype="string"),
    pd.Index([1, 2, 3, LONG + 1], dtype="int64[pyarrow]"),
    pd.interval_range(0, 2, 4),
    pd.CategoricalIndex(pd.cut([1, 5, 3, 4], 2)),
    pd.CategoricalIndex(TIMES.date),
    pd.MultiIndex.from_arrays([TIMES.to_period("M"), TIMES.tz_localize("Asia/Tokyo")], names=["month", None]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_any_index_and_column_is_saved_as_it_is(index):
    data = pd.DataFrame({"y": [1.0, 2, 4, 3], "unused": index.to_flat_index()}, index)
    kept = build_model("y ~ 1", data).specification.data
    manifest, payload = encode(kept)
    loaded = decode(manifest, memoryview(payload))
    pd.testing.assert_frame_equal(loaded[["y", "unused"]], data)
    assert digest(loaded) == digest(kept)


def test_a_matrix_is_a_column_and_other_lists_do_no_harm(rng):
    basis, y = rng.normal(size=(8, 2)), rng.normal(size=8)
    others = {"ragged": [[1] * i for i in range(8)], "record": [{"a": i} for i in range(8)]}
    for data in ({"y": y, "b": basis, **others}, polars.DataFrame({"y": y, "b": basis, **others})):
        manifest, payload = encode(build_model("y ~ b", data).specification.data)
        model = build_model("y ~ 0 + b", decode(manifest, memoryview(payload)))
        np.testing.assert_array_equal(model.fixed.design.toarray(), basis)
        for formula in ("y ~ ragged", "y ~ (1 | record)"):
            with pytest.raises(PyglmmError, match="holds lists or records"):
                build_model(formula, data)


def test_padded_text_is_a_factor_and_a_padded_file_may_be_either(file):
    data = pd.DataFrame({"y": ["01", "02", "04", "03"], "month": ["01", "02", "11", "11"]})
    assert build_model("y ~ month", data).fixed.names[1:] == ["month02", "month11"]
    design = build_model("y ~ 0 + log(month) + as.numeric(month == '02')", data).fixed.design
    np.testing.assert_allclose(design.toarray().T, [np.log([1, 2, 11, 11]), [0, 1, 0, 0]])
    path = file(data.to_csv(index=False))
    for source in (path, pyglmm.read_table(path)):
        with pytest.warns(PyglmmWarning, match=r"fitted as a number. Write factor\(month\)"):
            assert build_model("y ~ month", source).fixed.names[1:] == ["month"]
    assert build_model("y ~ factor(month)", path).fixed.names[1:] == ["factor(month)2", "factor(month)11"]
    assert NewTable(build_model("y ~ month", data), {"month": [2]}).fixed.toarray().tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([LONG + 1, LONG + 2], [str(LONG + 1), str(LONG + 2)]),
        ([Decimal(LONG + 1), Decimal(LONG + 2)], [str(LONG + 1), str(LONG + 2)]),
        (pd.to_datetime(["2020-01-31 00:00", "2020-02-01 12:30"]), ["2020-01-31", "2020-02-01 12:30:00"]),
        (TIMES[:2].tz_localize("Asia/Tokyo"), ["2020-03-28", "2020-03-29"]),
    ],
)
def test_long_numbers_and_dates_as_fixed_factors(values, labels):
    model = build_model("y ~ 0 + factor(x)", records(list(values), "x"))
    assert model.fixed.names == [f"factor(x){label}" for label in labels]
    assert NewTable(model, {"x": labels[1:]}).fixed.toarray().tolist() == [[0, 1]]


def test_numbers_that_are_written_alike_are_one_level():
    model = build_model("y ~ 0 + factor(x) + (1 | x)", records([0.1 + 0.2, 0.3, 1], "x"))
    assert (model.fixed.names, model.random[0].levels) == (["factor(x)0.3", "factor(x)1"], ["0.3", "1"])


def test_numbers_that_may_have_lost_their_spelling():
    single = pd.DataFrame(records([1.1, 1.2, 2.1])).astype(np.float32)
    term = build_model("y ~ (1 | animal)", single, family(["1.10", "1.2", "2.1"])).random[0]
    assert levels_of(term)[:3] == ["1.10", "1.2", "2.1"]
    with pytest.warns(PyglmmWarning, match="'1.1' were matched to those ids and never to '1.10'"):
        build_model("y ~ (1 | animal)", records([1.1, 2.1]), family(["1.1", "1.10", "2.1"]))


def test_an_empty_first_category_is_not_the_baseline():
    data = pd.DataFrame({"f": pd.Categorical(list("bcdbcd"), list("abcd")), "y": [1, 2, 4, 3, 5, 9]})
    with pytest.warns(PyglmmWarning, match="'fa'"):
        assert build_model("y ~ f", data).fixed.names == ["(Intercept)", "fc", "fd"]
    ordered = build_model("y ~ f", data.assign(f=data["f"].cat.as_ordered()))
    np.testing.assert_allclose(ordered.fixed.design.toarray()[:3, 1], np.array([-1, 0, 1]) / 2**0.5, atol=1e-12)


HERD = pd.DataFrame(
    {"id": range(1, 10), "dam": [0] * 5 + [1, 1, 2, 2], "sire": [0] * 5 + [3] * 4, "y": np.sin(range(9))}
)


@pytest.mark.parametrize("code", [0, "00", -9, ".", "NA", "unknown", "*"])
def test_an_unknown_parent_is_no_level(code):
    herd = HERD.assign(dam=[dam or code for dam in HERD["dam"]])
    unnamed, related = herd.set_axis(["id", "p1", "p2", "y"], axis=1), {"dam": pyglmm.inverse_a(HERD)}
    for data, options in [
        (herd, {"pedigree": herd, "random": "dam + animal"}),
        (unnamed, {"pedigree": unnamed, "random": "p1 + animal"}),
        (herd.assign(animal=herd["id"]), {"pedigree": HERD, "random": "dam + animal"}),
        (herd, {"ginverse": related, "random": "dam"}),
        (herd, {"random": "dam"}),
    ]:
        with pytest.warns(PyglmmWarning, match="is missing in rows 1, 2, 3, 4, 5, which get no effect|By position"):
            model = build_model("y ~ 1", data, **options)
        term = model.random[0]
        assert levels_of(term) == ["1", "1", "2", "2"]
        if "dam" in data:
            design = NewTable(model, data).design(term, marginal=False)
            assert (design.new.nnz, (design.fitted != term.design).nnz) == (0, 0)


def test_parents_may_be_numbered_from_zero():
    assert build_model("y ~ (1 | dam)", HERD.assign(dam=[0, 1, 2] * 3)).random[0].levels == ["0", "1", "2"]
    with pytest.warns(PyglmmWarning, match="0 was taken as one parent"):
        build_model("y ~ (1 | dam)", HERD[2:])


def test_one_table_of_families_as_records_and_pedigree():
    table = pd.DataFrame({"FID": list("AAABBB"), "IID": [1, 2, 3] * 2, "PAT": [0, 0, 1] * 2, "MAT": 0, "y": range(6)})
    term = build_model("y ~ (1 | animal)", table, table).random[0]
    assert levels_of(term) == ["A_1", "A_2", "A_3", "B_1", "B_2", "B_3"]


def test_a_fit_of_release_01_keeps_the_levels_that_it_had(tmp_path):
    folder = Path(__file__).parents[1] / "saved" / "levels"
    expected = json.loads((folder / "format1.json").read_text())
    (fit := pyglmm.load(folder / "format1.nc")).save(tmp_path / "again.nc")
    for found in (report(fit), report(pyglmm.load(tmp_path / "again.nc"))):
        assert found["labels"] == expected["labels"]
        np.testing.assert_allclose(found["new"], expected["new"], rtol=1e-6)
