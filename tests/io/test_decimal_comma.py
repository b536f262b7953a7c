import warnings

import pytest

import torchmix as tm
from torchmix.io.yaml_file import read_yaml


@pytest.mark.parametrize("text", ["{angle_deg: -14,5, doppler_rad: 1}", "{a: 1, b: 2,5e-3}", "a: [{b: 0,25}]"])
def test_a_decimal_comma_in_a_mapping_is_refused(text, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(tm.InputError, match="decimal comma"):
        read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize("text", ["{a: 1, spread:0.3}", "{elevation_deg -10}", "a: [{latency=1}]"])
def test_a_value_that_has_run_into_its_key_is_refused(text, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(tm.InputError, match="a colon and a space"):
        read_yaml(tmp_path / "a.yaml")


@pytest.mark.parametrize(
    ("text", "is_warned"),
    [
        ("[0, 0,5, 1, 1,5]", True),
        ("[[-0,5, 0], [1, 0]]", True),
        ("[0,1,2]", False),
        ("[0, 0.5,1.0]", False),
        ("[[0,1], [1,0]]", False),
        ("[0,1,\n  2,3]", False),
        ("- 1\n- 2", False),
    ],
)
def test_a_list_with_uneven_commas_is_warned_of(text, is_warned, tmp_path):
    (tmp_path / "a.yaml").write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_yaml(tmp_path / "a.yaml")
    assert ["decimal point" in str(x.message) for x in caught] == [True] * is_warned
