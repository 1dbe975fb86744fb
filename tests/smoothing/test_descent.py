import numpy as np

from ssanova.linalg.cholesky import BreakdownError
from ssanova.smoothing.descent import shortened


def test_a_step_is_shortened_past_breakdowns_and_nans_until_it_gains_its_share():
    def value(share):
        if share == 1:
            raise BreakdownError
        return np.nan if share == 1 / 2 else share * (share - 0.3)

    assert shortened(float, value, 0) == 1 / 4
    assert shortened(float, value, 0, gain=0.2) == 1 / 16
    assert shortened(float, value, 0, divisor=3) == 1 / 9
    assert shortened(float, value, -1) is None
