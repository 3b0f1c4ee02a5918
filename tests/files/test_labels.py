"""Text is text, a header or a summary is no member, and columns keep their order."""

import numpy as np
import pandas as pd
import pytest
import statstoch as ss
from conftest import written
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MEMBERS = np.random.default_rng(0).normal([10, 20, 30, 40], 1, (8, 4)).round(2)


@pytest.mark.parametrize("note", ['"run #1, up"', '"#1"', '"50 % // ""so"" #"', '"two\nlines #"', '5" of rain'])
@pytest.mark.parametrize("layout", ["{t},{f},{note}", "{note},{t},{f}"])
def test_quoted_text_is_text(note, layout, tmp_path):
    rows = [("time", "forcing", "note"), (0, 8, "a"), (0.3, 9, note), (1, 12, "b"), (1.2, 6, note), (2, 8, "c")]
    text = "\n".join(layout.format(t=t, f=f, note=own) for t, f, own in rows)
    assert ss.load_series(written(tmp_path, text)).values.ravel().tolist() == [8, 9, 12, 6, 8]


def test_ditto_marks_do_not_swallow_rows(tmp_path):
    with pytest.raises(ss.FileFormatError, match="line 3: a quote opens"):
        ss.load_series(written(tmp_path, 'time,forcing,note\n0,8,a\n1,9,"\n2,7,"\n3,8,b\n'))


@pytest.mark.parametrize("n", [2, 3])
def test_a_numbered_header_is_no_member(n, tmp_path):
    path = written(tmp_path, pd.DataFrame(MEMBERS[:, :n]).to_csv(index=False))
    with pytest.warns(UserWarning, match="taken for a header"):
        assert_array_equal(ss.load_ensemble(path, n), MEMBERS[:, :n])


def test_a_member_that_counts_up_is_kept(tmp_path):
    assert len(ss.load_ensemble(written(tmp_path, "0.0,1.0,2.0\n0.5,1.5,2.5\n0.2,1.1,2.7\n0.1,1.2,2.9\n"), 3)) == 4


def test_a_repeated_header_is_no_member(tmp_path):
    with pytest.warns(UserWarning, match="taken for a header"):
        assert len(ss.load_ensemble(written(tmp_path, 2 * pd.DataFrame(MEMBERS).to_csv(index=False)), 4)) == 16


@pytest.mark.parametrize("index_name", [None, "member"])
@pytest.mark.parametrize("columns", [list("abcd"), ["x1", "x2", "x3", "x4"]])
def test_summaries_under_numbered_members_are_left_out(index_name, columns, tmp_path):
    table = pd.DataFrame(MEMBERS, columns=columns)
    table = pd.concat([table, table.describe(), table.sum().to_frame("Total:").T]).rename_axis(index_name)
    assert_array_equal(ss.load_ensemble(written(tmp_path, table.to_csv()), 4), MEMBERS)


@pytest.mark.parametrize("header", ["x1,y1,x2,y2", "y1,y2,x1,x2", "u2,u1,v2,v1", "z0.75,z0.5,z0.25,z0.1", "x,x2,y,z"])
def test_columns_keep_their_order(header, tmp_path):
    table = pd.DataFrame(MEMBERS, columns=header.split(","))
    assert_array_equal(ss.load_ensemble(written(tmp_path, table.to_csv(index=False)), 4), MEMBERS)


def test_a_spreadsheets_serial_numbers_are_dates(tmp_path):
    path = written(tmp_path, "Date,forcing\n43831,8\n43833.5,9\n43841,8\n")
    assert_allclose(ss.load_series(path, time_unit="5 days", time_origin="2020-01-01").times, [0, 0.5, 2])
    with pytest.raises(ValueError, match="one unit of model time"):
        ss.load_series(path)
    with pytest.raises(ValueError, match="one unit of model time"):
        ss.Lorenz96(forcing=pd.read_csv(path))


@pytest.mark.parametrize("first", [737791, 2458849, 1577836800])
def test_other_counts_under_a_date_header_are_refused(first, tmp_path):
    with pytest.raises(ValueError, match=r"Date"):
        ss.load_series(written(tmp_path, f"Date,forcing\n{first},8\n{first + 1},9\n"), time_unit="5 days")
