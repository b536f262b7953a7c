import csv
import json
import math

import numpy as np
import pytest
import scipy.io

import torchmix as tm

TARGETS = (
    tm.Target(math.radians(30), 1.25, 6 + 8j, math.radians(0.5), 0.01, velocity_mps=4.0),
    tm.Target(math.radians(-45), -3.0, 1j, math.radians(2), 0.02, ((math.radians(45), -3.0), (0.0, 0.1)), True, -9.6),
)
ESTIMATE = tm.Estimate(
    (
        tm.Result(tm.Status.CONVERGED, (), 0.5, index=(0,), range_m=1.5),
        tm.Result(tm.Status.CONVERGED, TARGETS, 0.25, index=(1,), range_m=3.0),
        tm.Result(tm.Status.INVALID_INPUT, message="NaN", index=(2,), range_m=4.5),
    ),
    (3,),
    "ml",
    ("a warning",),
)


def test_json_is_strict_and_comes_back_whole(tmp_path):
    tm.save_estimate(tmp_path / "a.json", ESTIMATE)
    record = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert record["format_version"] == 1 and record["results"][2]["noise_std"] is None
    first = record["results"][1]["targets"][0]
    assert (first["angle_deg"], first["power_db"], first["amplitude"]) == (pytest.approx(30), 20, [6, 8])
    assert tm.load_estimate(tmp_path / "a.json") == ESTIMATE


def test_csv_has_a_row_per_target_and_keeps_empty_bins(tmp_path):
    tm.save_estimate(tmp_path / "a.csv", ESTIMATE)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [(row["index"], row["status"], row["velocity_mps"]) for row in rows] == [
        ("0", "converged", ""),
        ("1", "converged", "4.0"),
        ("1", "converged", "-9.6"),
        ("2", "invalid_input", ""),
    ]
    assert json.loads(rows[2]["angle_aliases_deg"]) == [45, 0]


def test_mat_has_columns_joined_by_a_row_number(tmp_path):
    tm.save_estimate(tmp_path / "a.mat", ESTIMATE)
    stored = scipy.io.loadmat(tmp_path / "a.mat", simplify_cells=True)
    assert stored["range_m"][stored["result_row"].astype(int) - 1].tolist() == [3, 3]
    assert np.array_equal(stored["angle_aliases_deg"], [[np.nan, np.nan], [45, 0]], equal_nan=True)
    assert stored["status"].tolist() == ["converged", "converged", "invalid_input"]
