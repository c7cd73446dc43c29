"""NONMEM's event records."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cumulax as cx


def read(text, **keys):
    return cx.read(pd.read_csv(io.StringIO(text), dtype=str), format="nonmem", **keys)


def one_compartment(p):
    return cx.Model(
        lambda t, x, args: args["RATE"] - p["ke"] * x,
        lambda t, x, args: jnp.zeros((1, 1)),
        lambda t, x, args: x / p["volume"],
        p["noise"],
        [0.0],
        jump=lambda t, x, args: x + args["AMT"],
    )


def test_repeated_overlapping_infusions_equal_their_closed_form():
    data = read("id,time,amt,rate,addl,ii,dv\n1,0,90,30,2,2,0\n1,1,5,.,.,.,0\n1,9,.,.,.,.,1\n")
    assert data.ts.tolist() == [0, 1, 2, 3, 4, 5, 7, 9] and data.hold == "previous"
    assert data.inputs["RATE"].tolist() == [30, 30, 60, 30, 60, 30, 0, 0]
    post = cx.filter(one_compartment({"ke": 0.2, "volume": 10.0, "noise": 9.0}), data)
    infused = 150 * (1 - np.exp(-0.6)) * np.exp(-0.2 * np.array([6, 4, 2])).sum()
    assert post.mean[0, -1, 0] == pytest.approx(infused + 5 * np.exp(-1.6), rel=1e-4)


def test_compartments_comments_covariates_and_troughs(tmp_path):
    (path := tmp_path / "trial.csv").write_text(
        "C,ID,TIME,AMT,ADDL,II,CMT,EVID,MDV,DV,WT\n"
        ".,7,0,10,9999,0.1,1,1,1,0,70\n"
        "C,7,0.1,0,0,0,2,0,0,lost,70\n"
        ".,7,0.3,0,0,0,2,0,0,<2,71\n"
        ".,8,0,20,0,0,2,4,1,0,50\n"
        ".,8,1,0,0,0,2,0,1,9,50\n"
        ".,8,2,0,0,0,2,0,0,3,50\n"
    )
    data = cx.read(path, format="nonmem", inputs="WT", observed="log(DV)")
    np.testing.assert_array_equal(data.ts, [[0, 0.1, 0.2, 0.3, 0.3], [0, 1, 2, 2, 2]])
    np.testing.assert_array_equal(data.inputs["AMT"][0], [[10, 0]] * 3 + [[0, 0], [10, 0]])
    np.testing.assert_array_equal(data.inputs["AMT"][1, :2], [[0, 20], [0, 0]])
    assert data.inputs["WT"][0].tolist() == [70, 70, 70, 71, 71]
    assert np.argwhere(~np.isnan(data.ys[..., 0])).tolist() == [[0, 3], [1, 2]]
    assert np.argwhere(data.censored[..., 0]).tolist() == [[0, 3]]


@pytest.mark.parametrize(
    ("column", "cells", "words"),
    [
        ("SS", "100", "steady state"),
        ("EVID", "130", "reset"),
        ("EVID", "000", "no dose"),
        ("EVID", "700", "none of NONMEM's events"),
        ("RATE", (-2, 0, 0), "leaves the infusion to the model"),
        ("ADDL", "200", "II is not above 0"),
        ("CMT", "123", "differs among the measurements"),
        ("DVID", "012", "differs among the measurements"),
        ("BLQ", "010", "marks a limit"),
    ],
)
def test_what_is_not_read_is_refused_by_name(column, cells, words):
    text = "ID,TIME,AMT,DV,{}\n1,0,5,.,{}\n1,1,0,2,{}\n1,2,0,1,{}\n".format(column, *cells)
    with pytest.raises(ValueError, match=f"{column}.*{words}"):
        read(text)


@pytest.mark.parametrize("name", ["doses_mdv.csv", "doses_addl.csv"])
def test_doses_by_rows_and_by_repeats_give_one_fit(shared, name):
    start = {"ke": cx.positive(0.1), "volume": cx.positive(5.0), "noise": cx.positive(1.0)}
    fit = cx.fit(one_compartment, start, cx.read(shared / "inputs" / name, format="nonmem"))
    assert fit.params["ke"] == pytest.approx(0.0495, abs=5e-5)
    assert fit.params["volume"] == pytest.approx(10.10, abs=5e-3)
