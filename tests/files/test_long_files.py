"""A long plain file is read by a quicker way, which must give what the usual way gives."""

import numpy as np
import pandas as pd
import pytest

import pyglmm
from pyglmm.io import plain

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "animal": [f"{i:05}" for i in range(500)],
        "y": RNG.normal(size=500).round(5),
        "count": RNG.integers(9, size=500),
        "gaps": pd.array(RNG.integers(3, size=500), "Int64"),
        "sex": RNG.choice(["F", "M", "NA", "not, known"], 500),
        "alive": RNG.choice(["TRUE", "FALSE", ""], 500),
        "long": 10**17 + np.arange(500),
    }
).replace({"gaps": {0: None}})
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
PLAIN = {
    "commas": TEXT,
    "Windows": TEXT.replace("\n", "\r\n"),
    "quotes": TABLE.to_csv(index=False, quoting=1),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "a blank line": TEXT + "\n00600,1,1,1,F,TRUE,1",
    "text among numbers": TEXT + "00600,dead,1,1,F,TRUE,1\n",
}
OTHERS = {
    "a title": "Trial 3\n" + TEXT,
    "a comment": TEXT + "# the end\n",
    "row names": TABLE.to_csv(),
    "a space": TEXT + "00600, 1,1,1,F ,TRUE,1\n",
    "an accent": TEXT + "00600,1,1,1,é,TRUE,1\n",
    "an empty row": TEXT + ",,,,,,\n",
    "a short line": TEXT + "00600,1,1\n",
    "a total": TEXT + "Total,1,1,1,,,1\n",
    "an open quote": TEXT + '00600,1,1,1,F,TRUE,"1\n00601,1,1,1,F,TRUE,1\n',
}


def outcome(path):
    try:
        return pyglmm.read_table(path)
    except pyglmm.PyglmmError as error:
        return pd.DataFrame([str(error)])


@pytest.mark.parametrize("name", PLAIN | OTHERS)
def test_both_ways_give_one_table(name, tmp_path, monkeypatch):
    path, content = tmp_path / "table.csv", (PLAIN | OTHERS)[name].encode()
    path.write_bytes(content)
    usual = outcome(path)
    monkeypatch.setattr(plain, "_SHORTEST", 0)
    assert (plain.plain_columns(content) is not None) == (name in PLAIN)
    pd.testing.assert_frame_equal(outcome(path), usual, check_exact=True)
