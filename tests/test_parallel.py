import pytest

from pmsym._common import core_limit, thread_map


@pytest.mark.parametrize("cores", [1, 2])
def test_threads_keep_the_order_and_stop_at_an_error(cores):
    seen = []

    def inverse(k):
        seen.append(k)
        return 1 / k

    with core_limit(cores):
        assert thread_map(inverse, range(1, 500)) == [1 / k for k in range(1, 500)]
        with pytest.raises(ZeroDivisionError):
            thread_map(inverse, range(-3, 1_000_000))
    assert len(seen) < 500_000
