import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import cumulax as cx
from cumulax._common.text import limits
from cumulax._problem.labels.calendar import later_dates
from cumulax._tables.dataset import read_dataset
from cumulax._tables.settings import DataConfig

pytestmark = pytest.mark.quick

CLEAN = "year,flow\n1871,1120.5\n1872,\n1873,-963.25\n"
TIMES, VALUES = [1871, 1872, 1873], [1120.5, np.nan, -963.25]
GAP = CLEAN.replace("1872,", "1872,GAP")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"year": TIMES, "flow": VALUES})


@pytest.fixture
def read(tmp_path):
    def read(content, time="year", observed=("flow",), **settings):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(path, DataConfig(time=time, observed=observed, **settings))

    return read


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


SAVED = {
    "clean": CLEAN,
    "comments": "# year,flow of the Nile\n" + CLEAN.replace("1872,", "# a note, here\n1872,"),
    "title": "The flow by year\n\n" + CLEAN,
    "details": "Station,Aswan\nExported,2020-01-01\nColumns,flow\n,\n" + CLEAN,
    "savetxt": "# " + GAP.replace("GAP", "nan").replace(",", " "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "quotes": '"year", "flow"\n"1871", "1,120.5"\n"1872", ""\n"1873", "-963.25"',
    "decimal commas": EUROPEAN,
    "grouped digits": "sep=;\n" + EUROPEAN.replace("1120", "1.120"),
    "no-break spaces": EUROPEAN.replace("1120", "1\u202f120").replace("-", "\u2212"),
    "tabs": CLEAN.replace(",", "\t"),
    "runs of spaces": "flow by year\n" + GAP.replace("GAP", ".").replace(",", "    "),
    **{f"missing as {word}": GAP.replace("GAP", word) for word in (".", "NA", "n/a", "NaN")},
    "#N/A first": "flow,year\n1120.5,1871\n#N/A,1872\n-963.25,1873\n",
    **{name: ("Débit\n" + CLEAN).encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "cp932": ("流量表\n" + CLEAN).encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n  \n"),
    "letter case": CLEAN.replace("year,flow", "YEAR ,Flow "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "index column": FRAME.to_csv(),
    "note over two lines": 'year,flow,note\n1871,1120.5,"a\nb"\n1872\n1873,-963.25,\n',
    "npz": npz(year=TIMES, flow=np.array(VALUES)[:, None], other=np.eye(2)),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME[["flow"]]
    .set_axis(pd.RangeIndex(1871, 1874, name="year"))
    .to_parquet(),
    "parquet of text": FRAME.astype("string").to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_saved_another_way_gives_the_same_numbers(read, form):
    dataset = read(SAVED[form])
    np.testing.assert_array_equal(dataset.rows.times, TIMES)
    np.testing.assert_array_equal(dataset.values[:, 0], VALUES)


def test_a_row_of_units_is_skipped_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 2"):
        dataset = read(CLEAN.replace("flow\n", "flow\n-,m3/s\n"))
    np.testing.assert_array_equal(dataset.values[:, 0], VALUES)


@pytest.mark.parametrize(
    ("content", "message", "setting", "values"),
    [
        ('year,flow\n1,"1,120"\n2,963', "line 2.*`decimal", {"decimal": "."}, [1120, 963]),
        ("year;flow\n1;1.120\n2;963", "line 2.*`decimal", {"decimal": ","}, [1120, 963]),
        ("year\tflow\n1\t1.120\n2\t963", "line 2.*`decimal", {"decimal": "."}, [1.12, 963]),
        ("year,flow\n1,n.d.\n2,-9.0", "`missing`", {"missing": ("n.d.", "-9")}, [np.nan] * 2),
        (CLEAN + "Total,157\n\n", "line 5.*`skip_footer", {"skip_footer": 1}, VALUES),
        ("year,flow\n2,20\n1,10", "line 3: time goes back.*`sort", {"sort": True}, [10, 20]),
        ("year,flow,id\n2,20,a\n1,10,b", "`series", {"series": "id"}, [20, 10]),
        ("year:flow\n1:10", "`separator`", {"separator": ":"}, [10]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no values")
def test_a_refusal_names_the_setting_that_settles_it(read, content, message, setting, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **setting).values[:, 0], values)


def test_names_in_another_code_page_need_the_encoding(read):
    content = "year,сток\n1,2\n".encode("cp1251")
    with pytest.raises(ValueError, match="`encoding"):
        read(content, observed=("сток",))
    assert read(content, observed=("сток",), encoding="cp1251").values == 2


def workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return file.getvalue()


REFUSED = {
    "no column 'flow'.*Did you mean 'flows'": "A title\n" + CLEAN.replace("flow", "flows"),
    "no column 'flow'.*choices are 'year'": "year\n1871\n",
    "2 columns 'flow'": "year,flow,flow\n1,2,3\n",
    "line 2: it has 3 fields": "year,flow\n1871,1120,5\n",
    "line 3: it has 2 fields": "year rain flow\n1 2 3\n2 3\n",
    "a quote opened": 'year,flow,note\n1,2,"a\n2,3,b\n3,4,c\n',
    "line 3.*no number with the decimal mark": "year;flow\n1;2,5\n2;2.5\n3;3,5\n",
    "'10²' is not a number": "year,flow\n1,10²\n",
    "'#DIV/0!' is not a number": "flow,year\n#DIV/0!,1\n",
    "line 2: 'flow' is inf": "year,flow\n1,1e999\n",
    "line 3.*needs its time": "year,flow\n1,2\n,3\n",
    "no rows": "year,flow\n",
    "is empty": "",
    "not a text file": bytes(range(256)),
    "workbook": workbook(),
    "damaged": FRAME.to_parquet()[:-20],
    "cut off": npz(year=TIMES, flow=VALUES)[:-20],
    "lengths": npz(year=TIMES, flow=[1.0]),
    "has shape": npz(year=TIMES, flow=np.eye(3)),
    "cannot read 'flow'": npz(year=TIMES, flow=np.array([{}, {}, {}])),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_file_that_cannot_be_read_is_refused_with_its_cause(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


def test_columns_may_be_expressions_or_have_odd_names(read):
    content = "Year,Quarter,flow (m3/s),a-b\n2000,1,1,5\n2000,3,NA,6\n"
    observed = ("log(`flow (m3/s)`)", "a-b")
    dataset = read(content, "year + (quarter - 1) / 4", observed, inputs={"u": "2 * `a-b`"})
    np.testing.assert_array_equal(dataset.rows.times, [2000, 2000.5])
    np.testing.assert_array_equal(dataset.values, [[0, 5], [np.nan, 6]])
    np.testing.assert_array_equal(dataset.inputs["u"], [10, 12])
    with pytest.raises(ValueError, match=r"line 4: 'log\(flow\)' is nan at flow = -963.25"):
        read(CLEAN, observed=("log(flow)",))
    with pytest.raises(ValueError, match="line 3.*input must be known"):
        read(CLEAN, inputs={"u": "flow"})


def test_series_are_grouped_in_order_of_appearance(read):
    dataset = read("id,year,flow\nb,0,1\n007,0,2\nb,1,3\n007,2,4\nb,1,5\n", series="id")
    assert list(dataset.labels.series) == ["b", "007"] and list(dataset.rows.lengths) == [3, 2]
    np.testing.assert_array_equal(dataset.values[:, 0], [1, 3, 5, 2, 4])
    assert list(read("id,year,flow\n2,0,1\n1.0,0,2\n2.0,1,3\n", series="id").labels.series) == [
        2,
        1,
    ]


def test_every_digit_is_read(read):
    values = np.random.default_rng(0).normal(size=200) * 1e-7
    content = pd.DataFrame({"year": range(200), "flow": values}).to_csv()
    np.testing.assert_array_equal(read(content).values[:, 0], values)


DATES = pd.DatetimeIndex(["2020-04-03", "2020-04-13", "2020-05-01"])


def dated(cells):
    return pd.DataFrame({"year": cells, "flow": 1.0})


@pytest.mark.parametrize(
    "content",
    [
        *(
            dated(DATES.strftime(form)).to_csv()
            for form in (
                *("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y"),
                *("%Y/%m/%d", "%d %b %Y", "%B %d, %Y"),
            )
        ),
        dated(DATES.strftime("%Y-%m-%d %H:%M")).to_string(index=False),
        dated(DATES).set_index("year").to_parquet(),
        dated(DATES.date).to_parquet(),
        npz(year=DATES.to_numpy("datetime64[D]"), flow=np.ones(3)),
    ],
    ids=range(12),
)
def test_dates_in_any_form(read, content):
    dataset = read(content, time_unit="day")
    np.testing.assert_array_equal(dataset.rows.times, [0, 10, 28])
    assert list(dataset.rows.stamps) == list(DATES)


@pytest.mark.parametrize(
    ("cells", "form", "days"),
    [
        (["03/04/2020", "03/05/2020"], "%m/%d/%Y", 1),
        (["03/04/2020", "03/05/2020"], "%d/%m/%Y", 30),
        (["03/04/20", "13/04/20"], "%d/%m/%y", 10),
        ([20200403, 20200501], "%Y%m%d", 28),
        ([43924, 43925.5], "excel", 1.5),
        ([1585872000, 1585958400], "unix", 1),
    ],
)
def test_ambiguous_dates_ask_for_their_format(read, cells, form, days):
    content = dated(cells).to_csv()
    with pytest.raises(ValueError, match=f'line 2.*date_format = "{form}"'):
        read(content, time_unit="day")
    dataset = read(content, time_unit="day", date_format=form)
    assert dataset.rows.times[1] == days and dataset.rows.stamps[0].year == 2020


def test_units_origins_zones_and_quarters(read):
    content = dated(["2020-03-29T01:30+01:00", "2020-03-29T03:30+02:00"]).to_csv()
    with pytest.raises(ValueError, match="time_unit"):
        read(content)
    dataset = read(content, time_unit="hour", origin=datetime.date(2020, 3, 29))
    np.testing.assert_array_equal(dataset.rows.times, [0.5, 1.5])
    assert list(dataset.clock.dates(dataset.rows.times)) == list(dataset.rows.stamps)
    with pytest.raises(ValueError, match="line 3.*no time zone"):
        read(content.replace("+02:00", ""), time_unit="hour")
    with pytest.raises(ValueError, match="line 3.*not a number or a date"):
        read(dated(["2020-02-28", "2020-02-30"]).to_csv(), time_unit="day")
    assert read(dated(["1959Q4", "1960Q1"]).to_csv(), time_unit="day").rows.times[1] == 92


@pytest.mark.parametrize("frequency", ["B", "MS", "QE", "6h"])
def test_later_dates_follow_the_calendar(frequency):
    dates = pd.date_range("2020-01-01", periods=20, freq=frequency)
    assert list(later_dates(pd.DatetimeIndex(dates[:12].to_numpy()), 8)) == list(dates[12:])


@pytest.mark.parametrize("content", [CLEAN, SAVED["npz"], SAVED["parquet"]], ids=range(3))
@pytest.mark.parametrize("limit", ["ROWS", "DATA_BYTES", "VALUES"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, content, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(ValueError, match="the limit is 2"):
        read(content)


def test_a_header_too_far_down_is_refused_with_the_limit(read):
    with pytest.raises(ValueError, match="first 1,000 lines"):
        read("title\n" * limits.HEADER_LINES + CLEAN)


BARE = CLEAN.partition("\n")[2]
SPACED = BARE.replace("1872,", "1872,NaN").replace(",", "  ")
HEADLESS = {
    "commas": BARE,
    "semicolons": BARE.replace(",", ";").replace(".", ","),
    "under a comment": "% The Nile, 1871 to 1873\n%\n" + SPACED,
    "under a tight comment": "%Nile\n" + BARE.replace("1872,", "% a note, here\n1872,"),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "under a title": "The flow by year\n\n" + BARE,
    "with a header after all": CLEAN,
}


@pytest.mark.parametrize("form", HEADLESS)
@pytest.mark.parametrize(
    "keys",
    [{"time": 1, "observed": 2}, {"columns": ["year", "flow"], "time": "year", "observed": "flow"}],
    ids=["by position", "by name"],
)
def test_a_file_needs_no_header(tmp_path, form, keys):
    (path := tmp_path / "data.txt").write_text(HEADLESS[form])
    data = cx.read(path, **keys)
    np.testing.assert_array_equal(data.ts, TIMES)
    np.testing.assert_array_equal(data.ys[:, 0], VALUES)


def test_a_row_of_data_is_never_taken_for_the_header(read):
    for time, observed in (("year", "flow"), ("1871", "1120.5")):
        for content in (BARE, HEADLESS["under a comment"]):
            with pytest.raises(ValueError, match="no header.*`columns = "):
                read(content, time, (observed,))
    with pytest.warns(UserWarning, match="line 1 is taken as a header"):
        assert read("0,1\n5,6\n", "0", ("1",)).values == 6
    with pytest.raises(ValueError, match="has 2 columns, but.*column 3"):
        read(BARE, "column 1", ("column 3",))


def test_a_per_cent_sign_may_begin_a_comment_or_a_name(read):
    np.testing.assert_array_equal(read("% year flow\n" + SPACED).values[:, 0], VALUES)
    dataset = read("%id,year,flow\n%fat,1,2\n% a, b, c\n%ash,1,3\n", series="%id")
    assert list(dataset.labels.series) == ["%fat", "%ash"]


@pytest.mark.parametrize(
    "content",
    [
        '"year" "flow"\n"1" 1871 1120.5\n"5" 1872 NA\n"7" 1873 -963.25\n',
        "year\tflow\n1\t1871\t1120.5\n2\t1872\tNA\n3\t1873\t-963.25\n",
        "year,flow\nwet,1871,1120.5\nlost,1872,\ndry,1873,-963.25\n",
    ],
    ids=range(3),
)
def test_row_names_that_the_header_leaves_out(read, content):
    dataset = read(content)
    np.testing.assert_array_equal(dataset.rows.times, TIMES)
    np.testing.assert_array_equal(dataset.values[:, 0], VALUES)


def test_row_names_that_could_be_data_need_their_setting(read):
    content = "year,flow\n1,20,5\n2,30,5\n"
    with pytest.raises(ValueError, match="`row_names = true`"):
        read(content)
    assert list(read(content, row_names=True).rows.times) == [20, 30]
    dated = read('"flow"\n"2020-01-01" 1\n"2020-01-03" 2\n', "rownames", time_unit="day")
    assert list(dated.rows.times) == [0, 2]


def test_rows_may_be_counted_for_their_time(read):
    dataset = read("id,flow\na,NA\nb,2\n\na,3\n", row_number=True, series="id")
    assert list(dataset.rows.times) == [0, 1, 0]
    np.testing.assert_array_equal(dataset.values[:, 0], [np.nan, 3, 2])
    with pytest.warns(UserWarning, match="line 4 is empty"):
        dataset = read("flow\nNA\n1\n\n3\n\n", row_number=True)
    np.testing.assert_array_equal(dataset.values[:, 0], [np.nan, 1, np.nan, 3])
    with pytest.warns(UserWarning, match="line 2 has no numbers"):
        assert read("flow,rain\n-,mm\n1,2\n", row_number=True).values == 1
    with pytest.raises(ValueError, match="line 2.*not a number"):
        read("flow,rain\n#DIV/0!,3\n1,2\n", row_number=True)


def two_series(one, other):
    return f"id,year,flow\n{one},1,1\n{other},2,2\n{one},3,3\n"


@pytest.mark.filterwarnings("error")
def test_names_of_series_that_are_equal_or_plainly_different(read):
    for one, other in (("Z\u00fcrich", "Zu\u0308rich"), ("A 1", "\uff21\u00a01")):
        assert list(read(two_series(one, other), series="id").labels.series) == [one]
    for pair in (
        ("A+", "A-"),
        ("s1.1", "s11"),
        ("site 1", "site 10"),
        ("North", "South"),
        ("काम", "कम"),
        ("?", "!"),
    ):
        assert tuple(read(two_series(*pair), series="id").labels.series) == pair


@pytest.mark.parametrize(
    "other",
    ["north east", "North East.", "NorthEast", "North-Éast", "Nroth East", "<b>North East</b>"],
)
def test_names_of_series_that_are_nearly_equal(read, other):
    with pytest.warns(UserWarning, match=f"line 3: '{other}' and 'North East' are read as two"):
        assert len(read(two_series("North East", other), series="id").rows.lengths) == 2


GAPS = "id,year,flow,u\na,0,1,2\nb,0,1,7\na,1,NA,.\nb,1,1,9\na,4,1,6\n"


@pytest.mark.parametrize(("fill", "value"), [("previous", 2), ("linear", 3), (0, 0), ({"u": 5}, 5)])
def test_a_gap_in_an_input_is_filled_within_its_series(tmp_path, fill, value):
    (path := tmp_path / "data.csv").write_text(GAPS)
    keys = {"time": "year", "observed": "flow", "inputs": "u", "series": "id"}
    with pytest.raises(ValueError, match='line 4.*`fill = "previous"`.* in `cx.read`'):
        cx.read(path, **keys)
    assert cx.read(path, **keys, fill=fill).inputs["u"].tolist() == [[2, value, 6], [7, 9, 9]]
    path.write_text(GAPS.replace("1,7", "1,"))
    with pytest.raises(ValueError, match="line 3.*no value to fill it from"):
        cx.read(path, **keys, fill="previous")


def test_periods_in_parquet_are_dates_in_a_new_process(tmp_path):
    months = pd.period_range("2020-01", periods=3, freq="M")
    dated(months).to_parquet(path := tmp_path / "data.parquet")
    program = (
        "import sys, cumulax as cx; print(cx.read(sys.argv[1], time='year', time_unit='day').ts)"
    )
    found = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert found.split() == ["[", "0.", "31.", "60.]"]


@pytest.mark.parametrize(
    ("first", "save"),
    [
        (1659, lambda dates: dated([each.isoformat() for each in dates]).to_csv()),
        (1700, lambda dates: dated(pd.DatetimeIndex(dates).as_unit("ns")).to_parquet()),
    ],
)
def test_dates_that_span_centuries(read, first, save):
    dates = [datetime.date(first, 1, 1), datetime.date(2020, 1, 1)]
    dataset = read(save(dates), time_unit="day")
    assert list(dataset.rows.times) == [0, (dates[1] - dates[0]).days]
    assert list(dataset.clock.dates(dataset.rows.times).date) == dates
    following = datetime.date(2 * 2020 - first, 1, 1)
    assert dataset.labels.later(1, None).rows.times == (following - dates[0]).days


@pytest.mark.parametrize("word", ["x", "x "])
def test_a_field_may_be_as_long_as_the_limit_on_lines(read, word):
    def content(size):
        return f"year,flow,note\n1,2,{(word * size)[: size - 4]}\n2,3,\n"

    assert list(read(content(limits.LINE_CHARACTERS)).values) == [2, 3]
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        read(content(limits.LINE_CHARACTERS + 1))
