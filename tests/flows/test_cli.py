import io
import subprocess
import sys
from argparse import ArgumentParser

import pandas as pd
import pytest
from records import FLAGS, ROLES, pupils

from manyarms.estimation import estimate
from manyarms.flows.cli.arguments import add_study_arguments, study_from

TRACKING = {"prefect", "mlflow", "great_expectations"}


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "manyarms.flows", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_loads_no_heavy_library():
    text, modules = imported("run", "--help")
    assert "--outcome-model boosting|linear" in text and "pydantic" in modules
    assert not modules & (TRACKING | {"numpy", "pandas", "duckdb", "sklearn", "matplotlib"})


def test_estimate_prints_only_the_table_and_loads_no_tracking(data):
    text, modules = imported("estimate", data, *FLAGS, "--method", "subset", "--sparsity", "2")
    expected = estimate(pupils(), **ROLES, method="subset", sparsity=2).table
    pd.testing.assert_series_equal(pd.read_csv(io.StringIO(text))["effect"], expected["effect"])
    assert "pandas" in modules and not modules & TRACKING


def test_a_workspace_that_the_stores_cannot_address_is_refused(data, tmp_path, command):
    code, _, said = command("run", data, *FLAGS, "--workspace", tmp_path / "100%")
    assert code == 2 and "cannot be a workspace" in said
    assert list(tmp_path.iterdir()) == [data]


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--outcome", "score"], "treatment is required"),
        ([*FLAGS, "--method", "ridge"], "method cannot be"),
        ([*FLAGS, "--cluster", "schol"], 'maths.csv has no column "schol". Did you mean'),
    ],
)
def test_bad_input_exits_2_with_one_line(data, flags, message, command):
    code, printed, said = command("estimate", data, *flags)
    assert (code, printed, len(said.splitlines())) == (2, "", 1)
    assert message in said


@pytest.mark.parametrize("given, cluster", [("a, b", ["a", "b"]), ('"a, b"', ["a, b"])])
def test_a_comma_lists_columns_unless_it_is_in_quotes(tmp_path, given, cluster):
    add_study_arguments(parser := ArgumentParser())
    flags = [str(tmp_path / "a.csv"), *FLAGS, "--cluster", given]
    assert study_from(parser.parse_args(flags)).cluster_columns == cluster
