"""What VCF, PLINK, HapMap and BLUPF90 files may hold, the ids and markers' names in them, and polyploids."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from support.oracles import quick

import pyglmm
from pyglmm import PyglmmError, PyglmmWarning, genomic_relationship, read_genotypes
from pyglmm.io.genotypes.matching import recentred

# Counts of A, which is the rarer allele beside G. The fourth id has no call at the second marker.
COUNTS = [[0, 1, 2], [1, 0, 0], [2, 0, 0], [0, None, 1], [0, 1, 0]]
IDS, NAMES = ["007", "7", "1e+05", "276000912345678901", "1.10"], ["m1", "m2", "m3"]


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def spelt(counts, words):
    return [words[3 if count is None else count] for count in counts]


def vcf(body, samples="a b c"):
    return f"##fileformat=VCFv4.5\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}\n{body}".replace(" ", "\t")


def bed(rows, mode):
    codes = [spelt(row, (3, 2, 0, 1)) + [0] * (-len(row) % 4) for row in rows]
    return b"\x6c\x1b" + bytes([mode, *(np.reshape(codes, (-1, 4)) @ [1, 4, 16, 64])])


def file_sets(ids, families="fffff"):
    """From each format to its files by suffix. The first is the one that is given."""
    by_marker, letters, digits = list(zip(*COUNTS, strict=True)), ("G G", "A G", "A A", "0 0"), (0, 1, 2, "NA")
    people = [[family, name, 0, 0, 1, -9] for family, name in zip(families, ids, strict=True)]
    sites = [[1, name, 0, 10 * j] for j, name in enumerate(NAMES, start=1)]
    fam, bim, binary = lines(people), lines([*site, "A", "G"] for site in sites), bed(by_marker, 1)

    def beside(heads, counts, words, separator=" "):
        return lines(([*head, *spelt(row, words)] for head, row in zip(heads, counts, strict=True)), separator)

    def hapmap(words):
        head = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
        heads = [[name, "A/G", 1, place, "+", *["NA"] * 6] for _, name, _, place in sites]
        return lines([[*head.split(), *ids]], "\t") + beside(heads, by_marker, words, "\t")

    calls = beside([[1, s[3], s[1], "G A . . . GT"] for s in sites], by_marker, ("0/0", "|0|1", "/1/1", "./1"))
    raw, alone = "FID IID PAT MAT SEX PHENOTYPE", [[name] for name in ids]
    traw = lines([["CHR SNP (C)M POS COUNTED ALT", *(f"{person[0]}_{person[1]}" for person in people)]])
    return {
        "bed with more phenotypes": {"bed": binary, "bim": bim, "fam": fam.replace("\n", " 2.5 NA\n")},
        "bed by individual": {"bed": bed(COUNTS, 0), "bim": bim.replace(" 0 ", " "), "fam": fam.replace(" -9", "")},
        "bed with headers": {
            "psam": "#FID\tIID\tSEX\n" + lines(([*own[:2], 1] for own in people), "\t"),
            "pvar": "##source=x\n#CHROM POS ID REF ALT INFO\n" + lines([1, s[3], s[1], "G A x=a b"] for s in sites),
            "bed": binary,
        },
        "ped": {"ped": "# a comment\n" + beside(people, COUNTS, letters), "map": lines(sites)},
        "compound ped": {
            "map": lines(sites).replace(" 0 ", " "),
            "ped.gz": gzip.compress(beside(people, COUNTS, ("GG", "GA", "AA", "00")).encode()),
        },
        "tped": {"tped": beside(sites, by_marker, letters), "tfam": fam},
        "traw": {"traw": traw + beside([[*site, "A G"] for site in sites], by_marker, digits)},
        "raw with heterozygosity": {
            "raw": f"{raw} {' '.join(f'{name}_A(/G) {name}_HET' for name in NAMES)}\n"
            + beside(people, COUNTS, ("0 0", "1 1", "2 0", "NA NA"))
        },
        "FID IID": {"txt": "#FID IID m1 m2 m3\n" + beside([own[:2] for own in people], COUNTS, digits)},
        "vcf": {"vcf": vcf(calls, " ".join(ids))},
        "vcf with spaces": {"vcf": vcf(calls, " ".join(ids)).replace("\t", "  ").partition("\n")[2]},
        "hapmap": {"hmp.txt": hapmap(("GG", "GA", "AA", "NN"))},
        "hapmap in IUPAC": {"hmp.txt": hapmap("GRAN")},
        "a row for each marker": {
            "csv": lines([["Marker,Chrom,Position", *ids]], ",")
            + beside([[s[1], 1, s[3]] for s in sites], by_marker, digits, ",")
        },
        "packed": {"snp": beside([[f"{name:>20} "] for name in ids], COUNTS, "0125", "")},
        "packed dosages": {"snp": beside([[f"{name} "] for name in ids], COUNTS, ("0.00", "1.00", "2.00", "5.00"), "")},
        "packed csv": {"csv": "id,calls\n" + beside([[f"{name},"] for name in ids], COUNTS, "0125", "")},
        "no header": {"txt": beside(alone, COUNTS, digits)},
    }


def read_set(folder, files):
    for suffix, content in files.items():
        (folder / f"g.{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
    return heard(folder / f"g.{next(iter(files))}")


def heard(source, **options):
    """The genotypes, and the text of all warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        genotypes = read_genotypes(source, **options)
    return genotypes, " ".join(str(warning.message) for warning in caught)


def values(genotypes):
    return genotypes.to_frame().round(9).to_dict("list")


@pytest.mark.parametrize("kind", file_sets(IDS))
def test_every_format_gives_the_same_genotypes(tmp_path, kind):
    genotypes, said = read_set(tmp_path, file_sets(IDS)[kind])
    assert said.partition(", ")[2] == "1 missing calls were given their marker's mean."
    assert list(genotypes.ids) == ["007", "7", "100000", "276000912345678901", "1.10"]
    assert list(genotypes.markers.index) == (list("123") if kind.startswith(("packed", "no ")) else NAMES)
    np.testing.assert_allclose(genotypes.to_frame(), pd.DataFrame(COUNTS).fillna(0.5), atol=1e-12)
    if kind.startswith(("bed", "ped", "compound", "t", "vcf", "hapmap")):
        assert genotypes.markers.iloc[1, :4].tolist() == ["1", 20, "A", "G"]


@pytest.mark.parametrize("seed", range(2))
def test_ids_stay_themselves_in_every_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    numbers = ["".join(map(str, rng.integers(1, 10, size))) for size in rng.permutation(22)[:5] + 1]
    ids = [rng.choice(["{}", "00{}", "{}.5", "{}.50", "-{}", "Ł{}"]).format(number) for number in numbers]
    for number, files in enumerate(file_sets(ids).values()):
        (folder := tmp_path / str(number)).mkdir()
        assert list(read_set(folder, files)[0].ids) == ids


@pytest.mark.parametrize("kind", list(file_sets(IDS))[:9])
def test_ids_that_repeat_between_families_take_their_familys_name(tmp_path, kind):
    genotypes, said = read_set(tmp_path, file_sets("12123", "AABBB")[kind])
    assert list(genotypes.ids) == ["A_1", "A_2", "B_1", "B_2", "B_3"]
    assert "'1', '2' are in several families" in said


def test_a_fam_file_names_its_individuals_alike_as_a_pedigree_and_beside_genotypes(tmp_path):
    genotypes, _ = read_set(tmp_path, file_sets("12123", "AABBB")["bed with more phenotypes"])
    with warnings.catch_warnings(action="ignore", category=PyglmmWarning):
        assert pyglmm.read_pedigree(tmp_path / "g.fam")["id"].tolist() == list(genotypes.ids)


def test_the_ids_of_a_traw_file_may_have_underscores(tmp_path):
    ids = ["a_1", "a_2", "b", "c", "d"]
    for families in (ids, "00000"):
        assert list(read_set(tmp_path, file_sets(ids, families)["traw"])[0].ids) == ids
    sets = file_sets(ids)
    genotypes, said = read_set(tmp_path, sets["traw"])
    assert (genotypes.ids[0], "cannot be parted" in said) == ("f_a_1", True)
    assert list(read_set(tmp_path, sets["traw"] | {"fam": sets["tped"]["tfam"]})[0].ids) == ids


def test_where_a_table_keeps_its_ids(tmp_path):
    frame, expected = pd.DataFrame({"m1": [0, 1, 2], "m2": [1, 2, 0]}), {"m1": [0, 1, 2], "m2": [1, 2, 0]}
    families = pd.MultiIndex.from_arrays([[1, 1, 2], list("abc")], names=["FID", "IID"])
    for index in (pd.Index(list("abc")), pd.Index([2**60, 2**60 + 1, 5], name="cow"), pd.RangeIndex(1, 4), families):
        frame.set_axis(index).to_parquet(tmp_path / "g.parquet")
        for source in (frame.set_axis(index), tmp_path / "g.parquet"):
            genotypes = read_genotypes(source)
            assert (list(genotypes.ids), values(genotypes)) == (list(map(str, index.get_level_values(-1))), expected)
    genotypes, said = heard(pd.DataFrame({"family": [1, 1, 2], "id": list("abc"), "Sex": [1, 2, 2]}).join(frame))
    assert (values(genotypes), "'family', 'Sex' were left out" in said) == (expected, True)
    with pytest.raises(PyglmmError, match="'ID', 'animal' could each hold the ids"):
        read_genotypes(frame.assign(ID=[1, 2, 3], animal=[3, 1, 2]))


@pytest.mark.parametrize("text", ["Trial 2020\nid,m1\na,0\nb,2\n", "id snp\na 0\nb 2\n", "id 1\na 0.00\nb 2.00\n"])
def test_a_small_table_is_not_taken_for_another_format(file, text):
    assert read_genotypes(file(text)).to_frame().iloc[:, 0].to_dict() == {"a": 0, "b": 2}


def test_markers_without_a_name_of_their_own(file):
    sites = ["5 rs1 A G", "5 rs1 A T", "7 . C T", "7 . C T", "9 rs2 C T"]
    genotypes, said = heard(file(vcf("".join(f"1 {site} . . . GT 0/1 0/0 1/1\n" for site in sites))))
    assert list(genotypes.markers.index) == ["rs1:1:5:A:G", "rs1:1:5:A:T", "1:7:C:T", "1:7:C:T#2", "rs2"]
    assert "'rs1' repeat" in said
    raw = "FID IID PAT MAT SEX PHENOTYPE ._A ._A x_C x_T\n1 a 0 0 1 -9 0 1 0 1\n1 b 0 0 1 -9 1 2 1 0\n"
    assert list(heard(file(raw))[0].markers.index) == ["1", "2", "x:C", "x:T"]


def test_what_a_line_of_vcf_may_hold(file):
    body = """1 1 depth A G . . . DP 3 4 5
1 2 empty A G . . . GT:LAA 0/1: 1/1 \n\
1 3 gvcf A G,<NON_REF> . q10 . GT 0/1 0/2 0/0
1 4 dosage A G . . . DP:DS 3:0.25 4 5:1.75
1 5 chances A G . . . GP 0.1,0.2,0.7 1,0,0 .
1 6 phred A G . . . GP 10,0.9691,10 0,99,99 99,99,0
1 7 haploid A <DEL> . . . GT 1 0 1|1
1 8 nothing A . . . . . . . .
"""
    genotypes, said = heard(file(vcf(body)))
    assert values(genotypes) == {
        "empty": [1, 2, 1.5],
        "gvcf": [1, 0.5, 0],
        "dosage": [0.25, 1, 1.75],
        "chances": [1.6, 0, 0.8],
        "phred": [1, 0, 2],
        "haploid": [1, 0, 2],
    }
    assert "2 sites with no calls or dosages (GT, DS or GP) were left out ('1:1', '1:8')" in said
    assert "differ in ploidy (1, 2)" in said


def test_sites_of_several_alleles_can_be_split(file):
    path = file(vcf("1 5 . A G,T . . . GT:DS 1/2 0/1:0.9,0.1 2/2:2\n1 6 m A G . . . GT 0/0 0/1 1/1\n"))
    assert 'multiallelic="split"' in heard(path)[1]
    expected = {"1:5:A:G": [1, 0.9, 0], "1:5:A:T": [1, 0.1, 2], "m": [0, 1, 2]}
    assert values(read_genotypes(path, multiallelic="split")) == expected
    file("1 ssr 0 5\n", "g.map")
    path = file("f a 0 0 1 0 120 120\nf b 0 0 1 0 120 124\nf c 0 0 1 0 128 128\n", "g.ped")
    expected = {"ssr:1:5:120:128": [0, 0, 2], "ssr:1:5:120:124": [0, 1, 0]}
    assert values(heard(path, multiallelic="split")[0]) == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g", "a 0120\nb 012\n", "'b' has 3 genotypes and 'a' has 4"),
        ("g", "a 0120\nb 0190\n", "'b' has 9 at marker 3"),
        ("g", "a 0120\nb 01-0\n", "of 'b' are not all digits"),
        ("g", vcf(""), "no markers"),
        ("g", vcf("", "").replace("\tFORMAT\t", ""), "sites alone"),
        ("g", vcf("1 5 . A G . . . PL 0,9,99 0,9,99 9,0,9"), "no markers.*no calls or dosages"),
        ("g.ped", "f a 0 0 1 0 1 2\n", "needs 'g.map' beside it"),
        ("g", "[Header]\nGSGT Version\t2.0.4\n", "Illumina final report"),
        ("g", "1 rs1 50 A C 0 1 0 0.9 0.1 0\n", "Oxford gen"),
        ("g", "f a rs1 A C\nf b rs1 A A\n", "lgen"),
        ("g", "0129\n2210\n", "EIGENSTRAT"),
        ("g", gzip.compress(b"BCF\2\2\x10\0\0\0##fileformat=VCFv4.2", mtime=0), "BCF file.*bcftools"),
        ("g.pgen", b"\x6c\x1b\x10\0\0", "pgen file.*--make-bed"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_is_named(file, name, content, message):
    with pytest.raises(PyglmmError, match=message):
        read_genotypes(file(content, name))


def polyploid_vcf(dosages, ploidy, alleles="G A"):
    calls = (["/".join("0" * (ploidy - k) + "1" * k) for k in marker] for marker in dosages.T)
    return vcf(
        lines([1, j, f"m{j}", alleles, ". . . GT", *marker] for j, marker in enumerate(calls)),
        " ".join(map(str, range(len(dosages)))),
    )


@pytest.mark.parametrize("ploidy", [1, 3, 4, 6])
def test_vanradens_matrix_at_any_ploidy(file, rng, ploidy):
    dosages = rng.binomial(ploidy, np.linspace(0.25, 0.75, 60), (40, 60))
    p = dosages.mean(axis=0) / ploidy
    z = dosages - ploidy * p
    expected = 0.99 * z @ z.T / (ploidy * p @ (1 - p)) + 0.01 * np.eye(40)
    table = pd.DataFrame(dosages).rename_axis("id")
    for related in (
        genomic_relationship(table, ploidy=ploidy),
        genomic_relationship(read_genotypes(table, ploidy=ploidy)),
        genomic_relationship(heard(table)[0], ploidy=ploidy),
        genomic_relationship(file(table.to_csv(header=False)), ploidy=ploidy),
        genomic_relationship(file(lines([i, "".join(map(str, row))] for i, row in enumerate(dosages))), ploidy=ploidy),
        genomic_relationship(file(polyploid_vcf(dosages, ploidy))),
    ):
        np.testing.assert_allclose(np.linalg.inv(related.inverse.toarray()), expected, atol=1e-9)


def test_a_doubt_about_ploidy_is_named(file):
    genotypes, said = heard(file("a 3 0 1\nb 0 4 1\nc 1 0 0\n"))
    assert (list(genotypes.ids), "ploidy" in said) == (["a", "b", "c"], True)
    with pytest.raises(PyglmmError, match=r"'1', '2' have dosages above 2, up to 4.*ploidy=4"):
        genomic_relationship(genotypes)
    with pytest.raises(PyglmmError, match="'2' have dosages up to 4, which is above the ploidy of 3"):
        genomic_relationship(genotypes, ploidy=3)
    with pytest.raises(PyglmmError, match="ploidy must be a whole number"):
        genomic_relationship(genotypes, ploidy=2.5)
    with pytest.warns(PyglmmWarning, match="no dosage is above 2"):
        genomic_relationship(file("a 2 0\nb 0 1\n"), ploidy=4)


def test_a_polyploid_marker_that_counts_the_other_allele_is_turned_round(file, rng):
    dosages = rng.binomial(4, 0.4, (20, 5))
    fitted, new = (
        read_genotypes(file(polyploid_vcf(*arguments))) for arguments in [(dosages, 4), (4 - dosages, 4, "A G")]
    )
    ((_, centred),) = recentred(new, fitted)
    np.testing.assert_allclose(centred, fitted.centred(), atol=1e-12)


def test_marker_effects_on_tetraploid_dosages(rng):
    """Doubled counts are the same model with effects of half the size, and one seed then gives the same chain."""
    counts = rng.binomial(2, 0.4, (40, 8))
    data = pd.DataFrame({"id": range(40), "y": counts[:, 0] + rng.normal(size=40)})
    two, four = (
        quick("y ~ 1", data, markers=pyglmm.BayesB(read_genotypes(k * counts, range(40), ploidy=2 * k)), nitt=130)
        for k in (1, 2)
    )
    np.testing.assert_allclose(2 * four.marker_effects()["mean"], two.marker_effects()["mean"], atol=1e-8)
    np.testing.assert_allclose(four.heritability(), two.heritability(), atol=1e-8)
