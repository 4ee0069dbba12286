"""Genotypes in every format."""

import gzip

import numpy as np
import pandas as pd
import polars
import pytest
from bed_reader import to_bed

from pyglmm import PyglmmError, PyglmmWarning, read_genotypes

CALLS = pd.DataFrame(
    {"m_1": [0, 1, 2, 1, 0], "m2": [2, 2, 2, 2, 2], "m3": [1, np.nan, 0, 2, 2], "m4": [0, 0, 1, 0, 2]},
    pd.Index(["007", "7", "c", "d", "e"], name="id"),
)
HEAD = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t" + "\t".join(CALLS.index) + "\n"
VCF = HEAD + "".join(
    f"1\t{j}00\t{name}\tG\tA\t.\t.\t.\tGT:DP\t"
    + "\t".join({0: "0/0:9", 1: "1|0:9", 2: "1/1"}.get(call, "./.:0") for call in CALLS[name])
    + "\n"
    for j, name in enumerate(CALLS, start=1)
)
RAW = CALLS.add_suffix("_A").reset_index(names="IID")
RAW = pd.concat(
    [
        RAW.assign(FID=0, PAT=0, MAT=0, SEX=0, PHENOTYPE=-9)[["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]],
        RAW.iloc[:, 1:],
    ],
    axis=1,
)


@pytest.fixture
def bed(tmp_path):
    to_bed(tmp_path / "g.bed", CALLS.to_numpy(), {"iid": CALLS.index.tolist(), "sid": CALLS.columns.tolist()})
    return tmp_path / "g.bed"


def assert_reads(*source):
    with pytest.warns(PyglmmWarning, match=r"1 missing calls were given.*1 monomorphic markers were dropped \('m2'\)"):
        genotypes = read_genotypes(*source)
    expected = CALLS.drop(columns="m2").fillna(1.25).astype(float)
    np.testing.assert_allclose(genotypes.to_frame(), expected, atol=1e-12)
    assert (list(genotypes.ids), list(genotypes.markers.index)) == (list(expected.index), list(expected))
    assert genotypes.codes.dtype == np.uint8
    return genotypes


def test_frames_and_arrays():
    for source in (
        CALLS,
        CALLS.astype("Int8").reset_index(),
        polars.DataFrame(CALLS.reset_index().to_dict("list")),
        RAW,
    ):
        assert_reads(source)
    assert_reads(CALLS.to_numpy(), CALLS.index, CALLS.columns)


def test_a_bed_file_by_any_of_its_names(bed):
    for path in (bed, str(bed.with_suffix("")), bed.with_suffix(".bim")):
        assert_reads(path)


@pytest.mark.parametrize(
    "content",
    [
        VCF,
        VCF.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(VCF.encode(), mtime=0),
        RAW.to_csv(sep=" ", na_rep="NA", index=False),
        CALLS.to_csv(),
        CALLS.to_csv(sep=";", decimal=","),
        CALLS.to_csv(sep="\t", index_label=False, na_rep="NA"),
        CALLS.to_csv(index_label=""),
    ],
    ids=range(8),
)
def test_text_files(tmp_path, content):
    (tmp_path / "g").write_bytes(content.encode() if isinstance(content, str) else content)
    assert_reads(tmp_path / "g")


def test_dosages(tmp_path, rng):
    (tmp_path / "g.vcf").write_text(
        HEAD
        + "2\t5\t.\tG\tA\t.\t.\t.\tGT:DS\t0/0:0.07\t0/1:1.13\t1/1:2\t0/1:.\t0/0:0\n2\t9\t.\tG\tA,T\t.\t.\t.\tGT"
        + "\t0/2" * 5
    )
    with pytest.warns(PyglmmWarning, match="1 sites with more than two alleles"):
        np.testing.assert_allclose(read_genotypes(tmp_path / "g.vcf").to_frame()["2:5:G:A"], [0.07, 1.13, 2, 1, 0])
    dosages = rng.uniform(0, 2, (50, 3))
    with pytest.warns(PyglmmWarning, match="rounded to fit one byte, by at most 0.003"):
        np.testing.assert_allclose(read_genotypes(dosages, range(50)).to_frame(), dosages, atol=0.004)


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda content: content[:-1], "has 10 bytes.*need 11. It is truncated"),
        (".bed", lambda content: b"text" + content, "not a PLINK bed file"),
        (".bim", lambda content: content + b"1 extra 0 1 A G\n", "5 markers of its bim"),
        (".bim", lambda content: content[:-6], "Line 4 .* fields, and needs 6"),
        (".fam", lambda content: content.split(b"\n", 1)[1], "4 individuals of its fam"),
        (".fam", lambda content: content.replace(b"007", b"7"), "id of its own. Check '7'"),
    ],
)
def test_plink_files_that_disagree(bed, suffix, change, message):
    bed.with_suffix(suffix).write_bytes(change(bed.with_suffix(suffix).read_bytes()))
    with pytest.raises(PyglmmError, match=message):
        read_genotypes(bed)


def test_a_fam_file_that_is_short_by_less_than_a_byte(bed):
    to_bed(bed, np.tile([[0.0, 1], [1, 2]], (3, 1)))
    fam = bed.with_suffix(".fam")
    fam.write_text(fam.read_text().split("\n", 1)[1])
    with pytest.raises(PyglmmError, match="more individuals than the 5"):
        read_genotypes(bed)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (CALLS.to_numpy(), "needs the id of each row"),
        (CALLS.reset_index(drop=True), "have no ids"),
        (CALLS.fillna(-9), "'m3' have the value -9"),
        (CALLS.fillna(-1), "'m3' have the value -1"),
        (CALLS.astype(object).fillna("AG"), "'7' has 'AG' at the marker 'm3'"),
        (CALLS.set_axis(list("abca"), axis=1), "name of its own. Check 'a'"),
        (VCF[:-8], "Line 6 .* truncated"),
        (VCF.replace("1|0", "1|3"), "Line 3 .* not a call"),
    ],
    ids=range(8),
)
def test_bad_genotypes(tmp_path, source, message):
    if isinstance(source, str):
        (tmp_path / "g.vcf").write_text(source)
        source = tmp_path / "g.vcf"
    with pytest.raises(PyglmmError, match=message):
        read_genotypes(source)
