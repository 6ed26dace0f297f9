"""The MRI page: its wavelets and its rival."""

import numpy as np

from metricamp.paper.examples import _mri as mri
from metricamp.paper.examples._wavelets import Wavelets


def test_the_variance_of_a_pixel_sums_its_squared_wavelets():
    basis, variance = Wavelets(16, "db2"), np.random.default_rng(0).random(256)
    wavelets = np.array([basis.pixels(row) for row in np.eye(256)])
    np.testing.assert_allclose(
        basis.pixel_variance(variance), np.tensordot(variance, wavelets**2, 1)
    )


def test_the_rival_nearly_meets_the_conditions_for_its_minimum():
    rng, basis, penalty = np.random.default_rng(0), Wavelets(64, "db2"), 0.02
    mask = mri.sampling_mask(64, 0.4, rng)
    y = mri.measure(mri.head(64), mask, 30, rng)
    found = mri.fista(y, mask, basis, penalty, shifts=False)
    pull = basis.coefficients(mri.zero_filled(y - np.fft.fft2(found, norm="ortho")[mask], mask))
    x = basis.coefficients(found)
    used = (np.abs(x) > 1e-4) & (basis.subbands > 0)
    np.testing.assert_allclose(pull[used], penalty * x[used] / np.abs(x[used]), atol=0.05 * penalty)
    assert np.abs(pull).max() < 1.05 * penalty
