"""What users wrote for release 0.1.0, and what they stored with it, still works."""

import numpy as np
import pandas as pd
import program_0_1_0 as program
import pytest

from cumulax.__main__ import main

STORED = np.load(program.FOLDER / "results.npz")
# The solver's tolerance is about 1e-3 of a posterior standard deviation, which is near 0.1 here.
CLOSE = {"rtol": 1e-3, "atol": 2e-4}

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")]


@pytest.mark.parametrize("name", program.STREAMS)
def test_a_stored_state_resumes(name):
    for key, value in program.resumed(name).items():
        np.testing.assert_allclose(value, STORED[f"{name}/{key}"], **CLOSE, err_msg=key)


def test_a_program_gives_its_results():
    for key, value in program.results().items():
        np.testing.assert_allclose(value, STORED[key], **CLOSE, err_msg=key)


def test_the_command_line_reads_its_fit_and_its_state(tmp_path, monkeypatch):
    monkeypatch.chdir(program.FOLDER)
    command = "filter configs/nile.toml late.csv --estimates fit.json --state command.npz --out"
    assert main([*command.split(), str(tmp_path / "levels.csv"), "--no-cache"]) == 0
    found, stored = (pd.read_csv(folder / "levels.csv") for folder in (tmp_path, program.FOLDER))
    pd.testing.assert_frame_equal(found, stored, rtol=1e-6)
