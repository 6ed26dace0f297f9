"""The photograph's instrument, its rival and its claims."""

import numpy as np
import pandas as pd
import pytest
from skimage import io

import metricamp as ma
from metricamp.paper.examples import _photograph as photo

SIDE = 48
X = photo.coefficients(photo.load("camera", SIDE))


def instrument(seed):
    return photo.scrambled_dct(SIDE**2 // 5, SIDE, np.random.default_rng(seed))


def test_the_rival_solves_its_problem_on_orthonormal_rows():
    phi, penalties = instrument(0), 0.01 * (1 + photo.frequencies(SIDE))
    y = phi @ X
    np.testing.assert_allclose(phi @ (phi.T @ y), y, atol=1e-12)
    found = photo.weighted_l1(phi, y, penalties, 0 * X)
    pull, used = phi.T @ (y - phi @ found), found != 0
    np.testing.assert_allclose(pull[used], (penalties * np.sign(found))[used], atol=1e-3)
    assert (np.abs(pull) < penalties + 1e-3).all()


@pytest.mark.filterwarnings("ignore::metricamp.CalibrationWarning")
def test_octaves_gain_a_decibel_and_keep_up_with_the_tuned_rival():
    phi = instrument(0)
    y = phi @ X
    fits = [ma.recover(phi, y, groups=g, solver="vamp") for g in (None, photo.octaves(SIDE))]
    estimates = [fit.posterior.mean for fit in fits] + [photo.tuned_l1(phi, y, X)]
    one_prior, octaves, rival = (photo.psnr(photo.agreeing(x, phi, y), X) for x in estimates)
    assert min(octaves, rival) > one_prior + 1
    assert octaves > rival - 0.3


def test_the_claims_catch_labels_that_are_ignored():
    scores = {  # from the page at full scale
        "one_prior": [22.99, 22.79, 22.87, 22.75, 22.62, 22.77],
        "octaves": [25.54, 25.49, 25.41, 25.50, 25.41, 25.42],
        "weighted_l1": [25.35, 25.37, 25.27, 25.18, 25.22, 25.21],
    }
    for ours, verdict in ("octaves", "holds"), ("one_prior", "fails"):
        frame = pd.DataFrame(scores | {"octaves": scores[ours]})
        assert [claim.verdict for claim in photo.findings(frame, True)] == [verdict] * 2


def test_a_picture_can_come_from_a_file(tmp_path):
    image = np.random.default_rng(0).integers(0, 256, (20, 30), np.uint8)
    io.imsave(tmp_path / "mine.png", np.dstack([image] * 3))
    np.testing.assert_allclose(photo.load(str(tmp_path / "mine.png"), 20), image[:, 5:25] / 255)
    with pytest.raises(ValueError, match="picture must be an image file"):
        photo.load("no such picture", 20)


def test_total_variation_recovers_a_cartoon_exactly():
    cartoon = np.zeros((SIDE, SIDE))
    cartoon[10:30, 15:40] = 1
    x, phi = photo.coefficients(cartoon), instrument(0)
    assert photo.psnr(photo.total_variation(phi, phi @ x), x) > 50
