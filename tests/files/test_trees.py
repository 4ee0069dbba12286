"""What Newick and NEXUS allow, and that a tip keeps its name."""

import numpy as np
import pandas as pd
import pytest

from pyglmm import PyglmmError, PyglmmWarning, inverse_a, read_tree, read_trees
from pyglmm.model.build import build_model

TREE = "((ant:1,bee:1):2,fly:3);"
NUMBERED = "((1:1,2:1):2,3:3);"
INSECTS = "begin taxa; title 'The insects'; dimensions ntax=3; taxlabels ant bee fly; end;\n"
PLANTS = "BEGIN TAXA; TAXLABELS oak elm ash; TITLE plants; END;\n"
MATRIX = "begin data; dimensions ntax=3 nchar=4; format interleave; matrix\nant AC\nbee A(CG)\nfly AT\n\n"


def nexus(before, commands):
    return f"#NEXUS\n{before}begin trees; {commands}\nend;\n"


def tips(tree):
    return np.array(tree.labels)[tree.is_tip].tolist()


@pytest.mark.parametrize(
    "text",
    [
        f"best{TREE}",
        f"'the (best) tree' = [&R] {TREE}",
        f"1\ngene_7\t{TREE}\n",
        f"# Made on Monday (version 2; dated), by Ann's script\n{TREE};\n# The end",
        "((ant:1::,bee:1.0E0:0.9):2:95:1,fly:+3):;",
        "((ant:1[&&NHX:S=x],bee[&a={1,2}]:1)95/100:2[it's],\n\tfly : 3)root:0.5",
        nexus("", f"tree * 'a=b' [&lnP=-3] = [&U] {TREE}"),
        nexus("", f"tree {TREE}").removeprefix("#NEXUS"),
        nexus(INSECTS, f"tree t = {NUMBERED}"),
        nexus(INSECTS + PLANTS, f"link taxa = the_INSECTS; tree t = {NUMBERED}"),
        nexus(PLANTS + INSECTS + PLANTS, f"LINK CHARACTERS = dna TAXA = 'The insects'; tree t = {NUMBERED}"),
        nexus(INSECTS + PLANTS, f"tree t = {TREE}"),
        nexus(INSECTS + PLANTS, f"translate 1 ant, 2 'bee', 3 fly,; tree t = {NUMBERED}"),
        nexus(INSECTS, "translate A ant; tree t = ((a:1,2:1):2,fly:3);"),
        nexus(INSECTS, "translate 3 ant, 1 fly, 2 bee; tree t = ((3:1,2:1)1:2,1:3);"),
        nexus(MATRIX + "ant GG\nbee GG\nfly GC\n;end;\n", f"tree t = {NUMBERED}"),
        nexus("begin mesquite; tree window = (x, y); translate all; end;\n", f"utree t = {TREE}"),
    ],
)
def test_one_tree_however_it_is_written(file, text):
    tree = read_tree(file(text))
    assert tips(tree) == ["ant", "bee", "fly"]
    assert (tree.parents.tolist(), tree.lengths[1:].tolist()) == ([-1, 0, 1, 1, 0], [2, 1, 1, 3])
    assert sorted(inverse_a(file(text), nodes="TIPS").ids) == ["ant", "bee", "fly"]


def test_each_block_of_trees_has_its_own_taxa():
    text = nexus(INSECTS, f"tree t = {NUMBERED}") + nexus(PLANTS, f"tree t = {NUMBERED}")
    assert list(map(tips, read_trees(text))) == [["ant", "bee", "fly"], ["oak", "elm", "ash"]]
    assert len(read_trees(f"first{TREE}\nsecond{TREE}")) == 2


@pytest.mark.parametrize(("taxa", "names"), [("3 1 2", ["1", "2", "3"]), ("20 3 7", ["20", "3", "7"])])
def test_taxa_that_are_named_by_numbers(taxa, names):
    assert tips(read_tree(nexus(f"begin taxa; taxlabels {taxa}; end;", f"tree t = {NUMBERED}"))) == names


def test_tips_that_look_like_numbers_match_the_data(file):
    names = ["276000912345678901", "276000912345678902", "007", "7", "1.1", "1.10", "1e+05"]
    text = f"({','.join(f'{name}:1' for name in names)});"
    assert list(inverse_a(text).ids) == [*names[:-1], "100000"]
    frame = pd.DataFrame({"animal": names[::-1], "y": np.arange(7.0)})
    for data in (frame, file(frame.to_csv(index=False))):
        design = build_model("y ~ (1 | animal)", data, text).random[0].design
        np.testing.assert_array_equal(design.toarray(), np.eye(7)[::-1])


@pytest.mark.parametrize("title", ["Herd (north, 2020)\nid dam sire\n", "id (tag);dam;sire\n"])
def test_a_pedigree_with_brackets_is_no_tree(file, title):
    rows = "a;0;0\nb;0;0\nc;a;b\nd;;\n" if ";" in title else "a 0 0\nb 0 0\nc a b\nd 0 0\n"
    assert sorted(inverse_a(file(title + rows)).ids) == ["a", "b", "c", "d"]


def test_unequal_weights_are_not_dropped_in_silence():
    with pytest.warns(PyglmmWarning, match="unequal weights"):
        read_trees(nexus("", f"tree a = [&W 0.9] {TREE} tree b = [&W 0.1] {TREE}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nexus(INSECTS + PLANTS, f"tree t = {NUMBERED}"), "several TAXA blocks but no LINK"),
        (nexus(INSECTS + PLANTS, f"link taxa = fungi; tree t = {NUMBERED}"), "'fungi'.*'The insects', 'plants'"),
        (nexus("", f"translate 1 ant, 1 bee; tree t = {NUMBERED}"), "two names for '1'"),
        ("((ant:1,(bee:1)x#H1:0::0.6):1,(#H1:0::0.4,fly:1):1);", "network in extended Newick"),
        ("best((ant:1,bee:1):2,fly:3;", "never closed"),
        ('<?xml version="1.0"?>\n<!-- ants -->\n<phyloxml><phylogeny/></phyloxml>', "is PhyloXML.*Convert"),
        ('<nex:nexml version="0.9"></nex:nexml>', "is NeXML"),
        ('{"version": "v2", "tree": {}}', "is JSON"),
    ],
)
def test_what_cannot_be_read_is_named(file, text, message):
    for read in (read_trees, inverse_a):
        with pytest.raises(PyglmmError, match=message):
            read(file(text, "insects.nwk"))
