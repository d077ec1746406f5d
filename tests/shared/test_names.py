from hypothesis import given
from hypothesis import strategies as st

from flea.names import is_safe, safe_name


@given(st.text(max_size=90))
def test_any_file_name_gives_a_safe_patient_name(text):
    assert is_safe(safe_name(text))
