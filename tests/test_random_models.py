import pytest

from tests.random_models import verdicts


@pytest.mark.parametrize("seed", range(40))
def test_no_verdict_on_a_random_model_is_false(seed):
    assert [fault for _, fault in verdicts(seed) if fault] == []
