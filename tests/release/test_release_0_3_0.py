"""What users wrote for release 0.3.0, and what they stored with it, still works."""

import numpy as np
import pandas as pd
import program_0_3_0 as program
import pytest
from test_release_0_1_0 import CLOSE

import cumulax as cx
from cumulax.__main__ import main

STORED = np.load(program.FOLDER / "results.npz")

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


@pytest.mark.parametrize("name", [*program.STREAMS, "online"])
def test_a_stored_state_resumes(name):
    for key, value in program.resumed(name).items():
        np.testing.assert_allclose(value, STORED[f"{name}/{key}"], **CLOSE, err_msg=key)


def test_a_program_gives_its_results():
    for key, value in program.results().items():
        np.testing.assert_allclose(value, STORED[key], **CLOSE, err_msg=key)


def test_a_population_opens_whole_and_is_fitted_again():
    for key, value in program.estimates(cx.load_fit(program.FOLDER / "fit.json")).items():
        np.testing.assert_array_equal(value, STORED[key], err_msg=key)
    # A fit converges to a tenth of a standard error, and the estimates are known to about 10%.
    found = program.population().individual.to_numpy()
    np.testing.assert_allclose(found, STORED["individual"], rtol=0.01)


def test_the_command_line_reads_its_config_and_its_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(program.FOLDER)
    assert main([*program.COMMAND.split(), str(tmp_path / "amounts.csv"), "--no-cache"]) == 0
    found, stored = (pd.read_csv(folder / "amounts.csv") for folder in (tmp_path, program.FOLDER))
    pd.testing.assert_frame_equal(found, stored, **CLOSE)
