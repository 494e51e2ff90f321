"""A vector's components stay narrow on their way in: from long tables, and from wide ones."""

import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from records import build_table, queried, read

from manyarms.estimation import InputError, estimate
from manyarms.estimation.simulation.scenarios import prescriptions
from manyarms.flows.cli.untracked import estimate_study
from manyarms.tasks.study.settings import Source, Study, load_study

HOW_TO = Path(__file__).parents[2] / "docs" / "prescriptions.md"
LISTED = "SELECT any_value(score) AS score, list(drug) AS drugs FROM t GROUP BY id ORDER BY id"


def test_the_how_to_gives_the_table_of_the_wide_records(tmp_path):
    (study,) = re.findall(r"```toml\n(.*?)```", HOW_TO.read_text(), re.DOTALL)
    (tmp_path / "drugs.toml").write_text(study)
    case, long = prescriptions(3000, 20)
    case.frame.to_parquet(tmp_path / "patients.parquet")
    pd.concat([long, long[::9]]).assign(day=1).to_parquet(tmp_path / "prescriptions.parquet")
    untimed = {"outcome": "recovery", "duration": None, "horizon": None, "entry": None}
    findings = estimate_study(load_study(tmp_path / "drugs.toml").changed(untimed))
    wide = pd.crosstab(long["patient"], long["drug"]).reindex(range(3000), fill_value=0)
    frame = pd.concat([case.frame, wide.rename(columns=str)], axis=1)
    peer = estimate(
        frame, outcome="recovery", treatment=case.treatment, covariates=["severity", "age"]
    )
    columns = ["treatment", "n", "effect", "unshrunk", "std_error"]
    pd.testing.assert_frame_equal(findings.table[columns], peer.table[columns], check_dtype=False)


@pytest.mark.parametrize(
    "codes", [("007", "7"), ("1.1", "1.10"), ("999", "12"), ("00002-3227", "N02BE01")]
)
def test_listed_codes_keep_their_spelling(tmp_path, codes):
    text = "id,score,drug\n1,5,{0}\n1,5,{1}\n2,6,{1}\n".format(*codes)
    table, _ = queried(tmp_path, LISTED, {"t": text}, treatment=["drugs"], missing_values=[999])
    assert table["drugs"] == [list(codes), [codes[1]]]


def test_lists_of_computed_decimals_and_lists_as_levels_are_refused(tmp_path):
    files = {"t": "id,score,drug\n1,5,11\n2,6,12\n"}
    with pytest.raises(InputError, match="lists decimal numbers"):
        queried(tmp_path, LISTED.replace("(drug)", "(drug / 10)"), files, treatment=["drugs"])
    with pytest.raises(InputError, match="set kind to vector"):
        queried(tmp_path, LISTED, files, treatment="drugs")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_on_off_columns_take_a_byte_a_row(tmp_path, suffix):
    frame = pd.DataFrame({"score": [1, 0, 1], "d_a": [0, 1, 0], "d_b": [0, 2.5, 1]})
    frame = frame.assign(d_c=pd.array([1, None, 0]), d_d=[True, False, True])
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"a.{suffix}", index=False)
    sources = {"records": Source(path=path.name, folder=tmp_path)}
    table = build_table(Study(name="s", sources=sources, outcome="score", treatment="d_*"))[0]
    assert [kind == pa.int8() for kind in table.schema.types] == [False, True, False, True, True]
    assert table["d_c"].to_pylist() == [1, None, 0]
    declared = read(path, treatment="d_*", missing_values={"d_a": [1]})[0]
    assert declared["d_a"] == [0, None, 0]


def test_a_long_table_carries_doses(tmp_path):
    (item,) = re.findall(r"\| Doses \| List `(.*?)`", HOW_TO.read_text())
    query = f"SELECT patient, list({item}) AS drugs FROM prescriptions GROUP BY patient"
    text = "patient,drug,dose\n1,007,2.5\n1,7,10\n2,7,5\n2,7,20\n"
    files = {"patients": "patient,score\n1,5\n2,6\n3,7\n", "prescriptions": text}
    joined = f"SELECT * FROM patients LEFT JOIN ({query}) USING (patient) ORDER BY patient"
    table, _ = queried(tmp_path, joined, files, treatment=["drugs"])
    pairs = [sorted(tuple(item.values()) for item in row or []) for row in table["drugs"]]
    assert pairs == [[("007", 2.5), ("7", 10)], [("7", 5), ("7", 20)], []]
    with pytest.raises(InputError, match="second part is not a number"):
        queried(tmp_path, joined.replace(": dose", ": 'high'"), files, treatment=["drugs"])
