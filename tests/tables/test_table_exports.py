"""Files as loggers, brokers, clinics and spreadsheets export them. Each remedy is followed."""

import datetime
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from test_command_line import FILTER, run, written  # noqa: F401
from test_tables import CONFIG, kalman

import cumulax as cx

pytestmark = [
    pytest.mark.quick,
    pytest.mark.filterwarnings("error::UserWarning", "ignore::cumulax.AccuracyWarning"),
]


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (path := tmp_path / "data.csv").write_text(text, "utf-8")
        return cx.read(path, **keys)

    return read


def timed(*cells):
    return "time,y\n" + "".join(f"{cell},1\n" for cell in cells)


def dates_of(data):
    return [str(each).removesuffix(" 00:00:00") for each in data.labels.value.rows.stamps]


@pytest.mark.parametrize(
    ("cells", "form", "dates"),
    [
        (["2020-W53", "2021-W01"], None, ["2020-12-28", "2021-01-04"]),
        (["2020W9", "2020-W10-7"], None, ["2020-02-24", "2020-03-08"]),
        (["202053", "202101"], "%G%V", ["2020-12-28", "2021-01-04"]),
        (["06/21/16 12:50:13 PM", "06/22/16"], None, ["2016-06-21 12:50:13", "2016-06-22"]),
        (["21-Jun-99", "1-Jan-00"], None, ["1999-06-21", "2000-01-01"]),
        (["31.12.99 23:00"], None, ["1999-12-31 23:00:00"]),
        (["03/04/20 10:30", "04/04/20"], "%d/%m/%y", ["2020-04-03 10:30:00", "2020-04-04"]),
        ([1585872000250], "unix", ["2020-04-03 00:00:00.250000"]),
        ([1585872000250000], "unix", ["2020-04-03 00:00:00.250000"]),
        ([1585872000250000000], "unix", ["2020-04-03 00:00:00.250000"]),
        (["31/12/1659", "31/12/2020"], None, ["1659-12-31", "2020-12-31"]),
    ],
)
def test_dates_as_they_are_exported(read, cells, form, dates):
    assert dates_of(read(timed(*cells), time_unit="day", date_format=form)) == dates


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["2021-W52", "2021-W53"], {}, "line 3.*not a number or a date"),
        (["06/21/68", "06/21/69"], {}, "line 2.*either century"),
        (["21/06/16", "22/06/16"], {}, '"%d/%m/%y"` or `date_format = "%y/%m/%d"'),
        (["2021-12", "2021-13"], {}, 'line 3.*"%G-%V"'),
        (["12:50:13"], {}, r'time = \["Date", "Time"\]'),
        ([1585872000, 1585872001000, 1585872002000], {"date_format": "unix"}, "line 2"),
    ],
)
def test_doubtful_dates_are_refused(read, cells, keys, message):
    with pytest.raises(ValueError, match=message):
        read(timed(*cells), time_unit="day", **keys)


@pytest.mark.parametrize(
    ("cells", "unit", "gap", "form", "days"),
    [
        (["2021-01", "2021-02", "2021-03"], "week", 31 / 7, "%G-%V", 7),
        (["2021-01", "2021-02", "2021-03"], "week", 31 / 7, "%Y-%m", 31),
        (["2021/1", "2021/2"], "week", 31 / 7, "%G/%V", 7),
        (["2021-1", "2021-2"], "quarter", 31 / 91.3125, "%Y-%m", 31),
        ([20240131, 20240201], None, 70, "%Y%m%d", 1),
        ([202312, 202401], None, 89, "%Y%m", 31),
        ([202352, 202401], "week", 49, "%G%V", 7),
        ([202401312300, 202402010000], None, 697700, "%Y%m%d%H%M", 1 / 24),
        ([1585872000000, 1585958400000], "day", 864e5, "unix", 1),
    ],
)
def test_ambiguous_times_are_read_with_a_warning(read, cells, unit, gap, form, days):
    with pytest.warns(UserWarning, match=f'line 2.*is read as a.*date_format = "{form}"'):
        assert np.diff(read(timed(*cells), time_unit=unit).ts)[0] == pytest.approx(gap)
    assert read(timed(*cells), time_unit="day", date_format=form).ts[1] == pytest.approx(days)


def test_numbers_that_only_look_like_dates(read):
    assert read(timed(20240131, 20240201), time="1 * `time`").ts[0] == 20240131
    assert read(timed(20240131, 20240199)).ts[1] == 20240199
    assert read(timed("2021-01", "2021-02"), time_unit="day").ts[1] == 31
    with pytest.warns(UserWarning, match="%Y%m%d"):
        cx.read(pd.DataFrame({"time": [20240131, 20240201], "y": 1}))


LOG = "Date,Time,y\n2024-01-31,23:30,1\n2024-02-01,0:15:00,2\n2024-02-01,1:00 PM,3\n"
HOURS = [0, 0.75, 13.5]


def test_a_column_of_dates_beside_a_column_of_times(read):
    keys = {"time": ["Date", "Time"], "time_unit": "hour"}
    european = "Date;Time;y\n31.01.2024;23:30;1\n01.02.2024;0:15:00;2\n01.02.2024;1:00 PM;3\n"
    for text in (LOG, european):
        assert read(text, **keys).ts.tolist() == HOURS
    moments = pd.Timestamp("2024-01-31 23:30") + pd.to_timedelta(HOURS, "h")
    days = moments.normalize()
    for date, time in ((moments.date, moments.time), (days, moments - days)):
        assert cx.read(pd.DataFrame({"Date": date, "Time": time, "v": 1}), **keys).ts[2] == 13.5
    with pytest.warns(UserWarning, match=r'midnight.*time = \["Date", "Time"\]'):
        read(LOG, time="Date", time_unit="hour")
    serial = LOG.replace("2024-01-31", "45322").replace("2024-02-01", "45323")
    with pytest.raises(ValueError, match='line 2.*date_format = "excel"'):
        read(serial, **keys)
    assert read(serial, **keys, date_format="excel").ts.tolist() == HOURS
    hourly = "Date,Time,y\n2024-01-31,5,1\n2024-01-31,17,1\n"
    with pytest.raises(ValueError, match='line 2.*not a time of day.*"%Y-%m-%d %H"'):
        read(hourly, **keys)
    assert read(hourly, **keys, date_format="%Y-%m-%d %H").ts[1] == 12


@pytest.mark.parametrize(
    "cells",
    [
        ["$10.50", '"$1,200.00"', "-$3"],
        ["$ 10.50", "1200", "($3.00)"],
        ['"10,50 €"', '"1.200,00 €"', "-3 €"],
    ],
)
def test_amounts_of_money(read, cells):
    text = "".join(f"{cell}\n" for cell in cells)
    assert read("y\n" + text, row_number=True).ys[:, 0].tolist() == [10.5, 1200, -3]
    assert read(text, row_number=True, observed=1).ys[:, 0].tolist() == [10.5, 1200, -3]


def test_doubtful_amounts_are_refused(read):
    for cell in ("(3.25)", "3.25-"):
        with pytest.raises(ValueError, match="line 2.*minus sign in front"):
            read(f"time,y\n0,{cell}\n")
    with pytest.raises(ValueError, match="line 3.*one currency"):
        read("time,y\n0,$1\n1,€2\n")


def test_a_header_of_several_levels(read):
    rows, keys = "Date,,\n2024-01-02,1,2\n2024-01-03,3,4\n", {"time": "Date", "time_unit": "day"}
    data = read("Price,Close,High\nTicker,ABC,ABC\n" + rows, observed="Close", **keys)
    assert data.ys[:, 0].tolist() == [1, 3] and dates_of(data)[0] == "2024-01-02"
    two = "Price,Close,Close\nTicker,ABC,XYZ\n" + rows
    with pytest.raises(ValueError, match="'Close ABC', 'Close XYZ'"):
        read(two, observed="Close", **keys)
    assert read(two, observed="Close XYZ", **keys).ys[:, 0].tolist() == [2, 4]
    gaps = read("name,y\na,NA\nb,\nc,3\n", observed="y", row_number=True)
    assert gaps.ts.tolist() == [0, 1, 2]


def test_a_loggers_four_lines(read):
    text = (
        '"TOA5","Roof","CR1000","1234","Table1"\n"TIMESTAMP","RECORD","AirT"\n"TS","RN","Deg C"\n'
        '"","","Avg"\n"2024-01-01 00:00:00",0,1.5\n"2024-01-01 00:30:00",1,"NAN"\n'
    )
    with pytest.warns(UserWarning, match="lines 3 to 4 have no numbers"):
        data = read(text, time="TIMESTAMP", observed="AirT", time_unit="hour")
    np.testing.assert_array_equal([data.ts, data.ys[:, 0]], [[0, 0.5], [1.5, np.nan]])


MONITOR = """\
Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Patient Info,Glucose Value (mg/dL)
1,,FirstName,Ann,
2,,Alert,,200
3,2024-01-01T00:00:00,EGV,,110
4,2024-01-01T00:02:00,Insulin,,
5,2024-01-01T00:05:00,EGV,,115
"""


def test_a_monitors_rows_with_no_time(read):
    time = "Timestamp (YYYY-MM-DDThh:mm:ss)"
    keys = {"time": time, "observed": "Glucose Value (mg/dL)", "time_unit": "minute"}
    with pytest.raises(ValueError, match="line 2.*needs its time") as caught:
        read(MONITOR, **keys)
    assert f"`where={json.dumps({time: '*'})}`" in str(caught.value)
    assert read(MONITOR, **keys, where={time: "*"}).ts.tolist() == [0, 2, 5]
    assert read(MONITOR, **keys, where={"Event Type": "EGV"}).ys[:, 0].tolist() == [110, 115]


SITES = pd.DataFrame(
    {"time": range(4), "y": [5, 6, 7, 8], "site": [*"abca"], "depth": [0.5, 1, None, 1]}
).assign(valid=[True, False, True, True])


@pytest.mark.parametrize("form", ["frame", "csv", "decimal commas", "parquet", "xlsx"])
def test_where_selects_rows(tmp_path, form):
    source = tmp_path / f"data.{form}"
    if form == "frame":
        source = SITES
    elif form == "decimal commas":
        SITES.to_csv(source, sep=";", decimal=",")
    else:
        getattr(SITES, f"to_{form}".replace("xlsx", "excel"))(source)
    for where, times in (
        ({"site": "a"}, [0, 3]),
        ({"site": ["b", "c"]}, [1, 2]),
        ({"depth": 1}, [1, 3]),
        ({"depth": 0.5}, [0]),
        ({"depth": ""}, [2]),
        ({"depth": "*", "valid": True}, [0, 3]),
    ):
        assert cx.read(source, where=where).ts.tolist() == times
    data = cx.read(source, series="site", where={"site": ["c", "b"]})
    assert list(data.labels.value.series) == ["b", "c"]


def test_where_knows_the_codes_for_a_missing_value():
    coded = SITES.fillna(-999)
    assert cx.read(coded, missing=-999, where={"depth": "*"}).ts.tolist() == [0, 1, 3]


def test_where_tells_of_values_that_it_misses():
    with pytest.raises(ValueError, match="no row has 'A'.*Did you mean 'a'"):
        cx.read(SITES, where={"site": "A"})
    with pytest.warns(UserWarning, match="no row has 'd'"):
        cx.read(SITES, where={"site": ["a", "d"]})
    with pytest.warns(UserWarning, match="rows with 'A.' are left out"):
        cx.read(SITES.assign(site=[*"abc", "A."]), where={"site": "a"})
    with pytest.raises(ValueError, match="no row with all"):
        cx.read(SITES, where={"site": "b", "valid": True})
    with pytest.raises(ValueError, match='`where={"site": "north"}`'):
        cx.read(SITES, where="site == 'a'")


def test_diff_stays_within_each_series_and_follows_the_time(read):
    text = "id,time,p\na,2,8\nb,0,100\na,0,1\nb,1,50\na,1,2\nb,2,NA\nb,3,10\n"
    observed = ["diff(p)", "diff(log2(p))", "diff(diff(p))", "p - diff(p)"]
    data = read(text, series="id", sort=True, observed=observed)
    gap = np.nan
    first = [[gap, 1, 6], [gap, 1, 2], [gap, gap, 5], [gap, 1, 2]]
    np.testing.assert_allclose(data.ys[0, :3].T, first)
    np.testing.assert_allclose(data.ys[1, :, 0], [gap, -50, gap, gap])


def test_diff_of_inputs_limits_and_times(read):
    text = "time,y,u\n0,1,5\n1,2,7\n"
    with pytest.raises(ValueError, match="line 2.*`fill = 0`"):
        read(text, inputs={"v": "diff(u)"})
    assert read(text, inputs={"v": "diff(u)"}, fill=0).inputs["v"].tolist() == [0, 2]
    with pytest.raises(ValueError, match="line 3.*`diff` cannot take"):
        read(text.replace(",2,", ",<2,"), observed="diff(y)")
    with pytest.raises(ValueError, match="`observed` or `inputs`"):
        read(text, time="diff(u)")
    with pytest.raises(ValueError, match="line 3.*is -inf"):
        read(text.replace(",2,", ",0,"), observed="diff(log(y))")


WEEKS = pd.Series([np.nan, 3, 4, 5, 6, 7], pd.date_range("2024-01-07", periods=6, freq="W"))


@pytest.mark.parametrize("kind", ["totals", "increments"])
@pytest.mark.parametrize("frequency", ["W", "ME"])
def test_a_hole_in_even_totals_is_warned_of(kind, frequency):
    counts = WEEKS.set_axis(pd.date_range("2024-01-07", periods=6, freq=frequency))
    keys = {"kind": kind, "time_unit": "week"}
    holed = counts.drop(counts.index[3])
    with pytest.warns(UserWarning, match="row 3: this .* spans 2 times the usual interval"):
        cx.read(holed, **keys)
    with pytest.warns(UserWarning, match="row 7: this"):
        cx.read(
            pd.concat({"a": counts[1:], "b": holed[1:]}, names=["id"]),
            series="id",
            t0=counts.index[0],
            **keys,
        )
    assert np.isnan(cx.read(holed.reindex(counts.index), **keys).values[2])


def test_new_cases_from_cumulative_counts_may_skip_a_week():
    cumulative = WEEKS.fillna(0).cumsum().drop(WEEKS.index[3])
    data = cx.read(cumulative, kind="totals", time_unit="week", observed="diff(y)")
    assert data.ts.tolist() == [0, 1, 2, 4, 5] and data.totals[:, 0].tolist() == [3, 4, 11, 7]


def test_uneven_totals_have_no_holes(read):
    assert read("time,y\n0,\n1,1\n3,1\n8,1\n9.5,1\n", kind="totals").rows == 5


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Measured by hand"])
    sheet = book.create_sheet("Wells 2024")
    for row in (
        ["Depth of the well"],
        [],
        ["Date", "Time", "depth", "note"],
        [datetime.date(2024, 1, 31), datetime.time(12), 0.1 + 0.25, "two\nlines, 5"],
        [datetime.date(2024, 2, 1), datetime.time(0), None],
        [datetime.date(2024, 2, 2), datetime.time(6), 1.125],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "wells.xlsx")
    return path


def test_a_workbook(workbook):
    keys = {"time": ["Date", "Time"], "observed": "depth", "time_unit": "day"}
    for sheet in ("Wells 2024", 2):
        data = cx.read(workbook, **keys, sheet=sheet)
        np.testing.assert_array_equal(data.ts, [0, 0.5, 1.75])
        np.testing.assert_array_equal(data.ys[:, 0], [0.35, np.nan, 1.125])
    with pytest.raises(ValueError, match="no column"), pytest.warns(UserWarning, match="`sheet`"):
        cx.read(workbook, **keys)
    with pytest.raises(ValueError, match="Did you mean 'Wells 2024'"):
        cx.read(workbook, **keys, sheet="Wells")
    with pytest.raises(ValueError, match="line 4, column 'note'"):
        cx.read(workbook, **keys | {"observed": "note"}, sheet=2)
    workbook.write_bytes(workbook.read_bytes()[:-30])
    with pytest.raises(ValueError, match="cut off"):
        cx.read(workbook, **keys)


def test_a_formulas_error_is_not_a_gap_in_silence(tmp_path):
    pd.DataFrame({"time": [0, 1], "y": [2, "#DIV/0!"]}).to_excel(path := tmp_path / "data.xlsx")
    with pytest.warns(UserWarning, match="line 3 holds a formula's error"):
        np.testing.assert_array_equal(cx.read(path).ys[:, 0], [2, np.nan])


def test_the_new_keys_in_a_config(run, workbook):  # noqa: F811
    config = CONFIG + (
        'sheet = "Wells 2024"\ntime = ["Date", "Time"]\ntime_unit = "day"\n'
        'observed = "diff(depth)"\nwhere = { depth = "*" }\n'
    )
    result = run("filter model.toml --out out.csv", workbook, config=config)
    assert result.code == 0 and not result.err
    assert list(written()["Date"]) == ["2024-01-31 12:00:00", "2024-02-02 06:00:00"]
    exact = kalman([0, 1.75], [np.nan, 0.775])
    np.testing.assert_allclose(written()[["level", "level_sd"]], exact, 1e-6)

    config += "origin = 2024-01-01\n[simulate]\nend = 1\nstep = 0.25\n"
    assert run("simulate model.toml --out drawn.csv", config=config).code == 0
    assert "Read 5 rows" in run("filter model.toml drawn.csv --out out.csv", config=config).out
    refused = run(FILTER, config=config.replace("drift = [0]", 'drift = ["diff(level)"]'))
    assert refused.code == 2 and "`diff` compares a table's rows" in refused.err


DOSES = """\
[model]
states = ["amount"]
drift = ["-0.1 * amount"]
diffusion = [[0]]
jump = ["amount + AMT"]
observation = ["amount / 10"]
noise = 0.5
x0 = [0]

[method]
order = 1

[data]
kind = "samples"
observed = "DV"
inputs = ["AMT"]
fill = 0
"""


def table(text):
    header, *rows = (line.split(",") for line in text.split())
    return pd.DataFrame(rows, columns=header)


def bolus(*times, at=30):
    return sum(100 * np.exp(-0.1 * (at - time)) for time in times)


# A file, its warning, the file as the warning would have it, and the amount at time 30.
EVENTS = {
    "mdv": (
        "TIME,AMT,DV,EVID,MDV 0,100,0,1,1 30,0,1,0,0",
        "EVID, MDV are ignored. On line 2, the value.*Empty such cells",
        "TIME,AMT,DV,EVID,MDV 0,100,.,1,1 30,0,1,0,0",
        bolus(0),
    ),
    "no flags": (
        "time,amt,dv 0,100,0 30,0,1",
        "On line 2, the value",
        "time,amt,dv 0,100, 30,0,1",
        bolus(0),
    ),
    "addl": (
        "TIME,AMT,DV,II,ADDL 0,100,.,12,2 30,0,1,0,0",
        "ADDL, II are ignored.*Give each dose a row",
        "TIME,AMT,DV,II,ADDL 0,100,.,0,0 12,100,.,0,0 24,100,.,0,0 30,0,1,0,0",
        bolus(0, 12, 24),
    ),
    "steady state": (
        "TIME,AMT,DV,II,SS 24,100,.,48,1 30,0,1,0,0",
        "SS stands for earlier doses",
        "TIME,AMT,DV -72,100,. -24,100,. 24,100,. 30,0,1",
        bolus(24) / (1 - np.exp(-4.8)),
    ),
    "comment": (
        "C,TIME,AMT,DV .,0,100,. C,5,100,. .,30,0,1",
        "On line 3, a row that is marked C",
        "C,TIME,AMT,DV .,0,100,. .,30,0,1",
        bolus(0),
    ),
    "censored": (
        "TIME,AMT,DV,CENS 0,100,.,0 30,0,1,1",
        "CENS marks a censored value",
        "TIME,AMT,DV,CENS 0,100,.,0 30,0,<1,1",
        bolus(0),
    ),
}


@pytest.mark.parametrize("name", EVENTS)
def test_event_columns_are_warned_of_until_the_remedy_is_followed(run, name):  # noqa: F811
    text, message, mended, amount = EVENTS[name]
    result = run(FILTER, config=DOSES, data=table(text))
    assert result.code == 0 and "laid out for NONMEM" in result.err
    with pytest.warns(UserWarning, match=message):
        cx.read("data.csv", observed="DV", inputs="AMT", fill=0)
    assert "NONMEM" not in run(FILTER, config=DOSES, data=table(mended)).err
    assert written()["amount"].iloc[-1] == pytest.approx(amount, rel=1e-3)


def test_an_infusion_is_warned_of_until_its_rate_is_an_input(run):  # noqa: F811
    result = run(FILTER, config=DOSES, data=table("TIME,AMT,DV,RATE 0,100,.,50 30,0,1,0"))
    assert "RATE is ignored" in result.err and '`hold = "previous"`' in result.err
    config = DOSES.replace('jump = ["amount + AMT"]\n', "").replace('"AMT"', '"RATE"')
    config = config.replace("-0.1 *", "RATE - 0.1 *") + 'hold = "previous"'
    data = table("TIME,AMT,DV,RATE 0,100,.,50 2,0,.,0 30,0,1,0")
    assert not run(FILTER, config=config, data=data).err
    exact = 500 * (1 - np.exp(-0.2)) * np.exp(-2.8)
    assert written()["amount"].iloc[-1] == pytest.approx(exact, rel=1e-3)


def test_resets_and_compartments_are_warned_of():
    reset = table("ID,TIME,AMT,DV,EVID 1,0,9,.,1 1,4,.,8,0 1,5,9,.,4 1,9,.,8,0")
    with pytest.warns(UserWarning, match="On row 2, EVID resets"):
        cx.read(reset, observed="DV", series="ID")
    assert cx.read(reset.assign(ID=[1, 1, 2, 2]), observed="DV", series="ID").paths == 2
    mixed = table("TIME,DV,CMT,A,B 0,1,2,1,. 1,5,3,.,5")
    with pytest.warns(UserWarning, match="CMT differs among the values"):
        cx.read(mixed, observed="DV")
    assert cx.read(mixed, observed=["A", "B"]).ys.shape == (2, 2)


def test_common_names_alone_are_not_events():
    assert cx.read(table("C,time,y,rate,ss C,0,0,2,1"), observed="y").rows == 1


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("inputs/doses_mdv.csv", "EVID, MDV, ADDL, II, SS"),
        ("inputs/doses_addl.csv", "ADDL repeats"),
        ("inputs/doses_ss.csv", "SS stands"),
        ("inputs/doses_evid4.csv", "EVID resets"),
        ("data/warfarin_PKS.csv", "EVID is ignored"),
        ("data/pheno.dta", "counts as a measurement"),
    ],
)
def test_real_pharmacometric_files(shared, name, columns):
    with pytest.warns(UserWarning, match=columns):
        cx.read(shared / name, observed="DV", series="ID", inputs="AMT", fill=0, sort=True)
