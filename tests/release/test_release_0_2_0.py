"""What users stored with release 0.2.0 still opens."""

import numpy as np
import program_0_2_0 as program
import pytest
import states_0_2_0 as states
from test_release_0_1_0 import CLOSE

import cumulax as cx

STORED = np.load(program.FOLDER / "results.npz")

pytestmark = pytest.mark.filterwarnings("ignore::cumulax.AccuracyWarning")


@pytest.mark.parametrize("name", program.STREAMS)
def test_a_stored_state_resumes(name):
    for key, value in program.resumed(name).items():
        np.testing.assert_allclose(value, STORED[f"{name}/{key}"], **CLOSE, err_msg=key)


def test_a_fit_of_nested_parameters_opens():
    fit = cx.load_fit(program.FOLDER / "fit.json", like=program.START)
    assert fit.converged
    for key, value in program.estimates(fit).items():
        np.testing.assert_array_equal(value, STORED[key], err_msg=key)


@pytest.mark.parametrize(("method", "kind"), states.STREAMS)
def test_a_state_of_each_method_and_kind_of_data_resumes(method, kind):
    stored = np.load(states.FOLDER / "results.npz")
    for key, value in states.resumed(method, kind).items():
        np.testing.assert_allclose(value, stored[f"{method}/{kind}/{key}"], **CLOSE, err_msg=key)
