import numpy as np
import pandas as pd
import pytest

from geomstats_shrink import TweedieGroupTest, log_euclidean_spd
from geomstats_shrink.io import read_participants
from tests.support import numpy_only, random_study

pytestmark = numpy_only

TABLE = """File;Group;Age;Scanner
a.npy;control;31,5;1
b.npy;Patient;40;2
gone.npy;sibling;52;1
c.npy;CONTROL;n/a;2
d.npy;control;28;3
"""


@pytest.fixture
def table(tmp_path):
    for name in "abcd":
        (tmp_path / f"{name}.npy").touch()
    (tmp_path / "t.csv").write_text(TABLE)
    return tmp_path / "t.csv"


def test_the_columns_become_the_arguments_of_a_test(table):
    columns = {"group": "group", "images": "file", "covariates": "age"}
    columns |= {"factors": ["scanner"], "levels": ["control", "patient"]}
    with pytest.raises(ValueError, match=r"row 5, column 'age'.*drop_missing=True"):
        read_participants(table, **columns)
    with pytest.warns(UserWarning, match="left out: 5"):
        people = read_participants(table, **columns, drop_missing=True)
    assert people.files == [str(table.parent / f"{name}.npy") for name in "abd"]
    assert people.y.tolist() == ["control", "Patient", "control"]
    assert people.kept.tolist() == [True, True, False, False, True]
    assert people.covariates.to_dict("list") == {
        "age": [31.5, 40, 28],
        "scanner": ["1", "2", "3"],
    }


def test_a_later_table_takes_the_labels_and_categories_of_a_summary(table, rng):
    X, y = random_study(rng, 4, (3,), 2), np.array(["Control", "patient"] * 2)
    scanner = pd.Categorical(["1", "2", "3", "4"])
    test = TweedieGroupTest(log_euclidean_spd(2)).partial_fit(X, y, {"scanner": scanner})
    people = read_participants(
        table,
        group="group",
        covariates=["scanner"],
        levels=["control"],
        like=test.summary_,
    )
    assert people.y.tolist() == ["Control"] * 3
    test.partial_fit(X[:3], people.y, people.covariates)
    assert test.summary_.group_sizes == {"Control": 5, "patient": 2}
