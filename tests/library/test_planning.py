import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from auvspde import Posterior, Refused, excursion, planning, score
from tests.models import (
    ENGINES,
    EXACT,
    Dense,
    emulators,
    make_emulator,
    observe_all,
    random_samples,
)

each_engine = pytest.mark.parametrize("engine", ENGINES)


@each_engine
@given(emulators, st.integers(0, 100), st.sampled_from([0.0, 0.4]))
def test_scores_and_probabilities_match_dense_algebra(engine, emulator, seed, sensor_sd):
    rng = np.random.default_rng(seed)
    steps = np.sort(rng.integers(0, 3 if engine == "cholesky" else 10, 8))
    samples = random_samples(emulator, steps, rng)
    posterior = observe_all(Posterior(emulator, engine=engine, sensor_sd=sensor_sd), samples)
    ahead = range(posterior.now, posterior.steps.stop)
    paths = [random_samples(emulator, rng.choice(ahead, size), rng) for size in (0, 1, 5)]
    paths.append([samples[-1], samples[-1], *paths[1]])
    target, scale = int(rng.choice(posterior.steps)), posterior.variance_scale

    dense = Dense(emulator, samples, posterior.steps, sensor_sd)
    at = dense.map_index(target)
    before = dense.covariance.diagonal()[at]
    reductions = [
        before
        - Dense(emulator, samples + path, posterior.steps, sensor_sd).covariance.diagonal()[at]
        for path in paths
    ]
    candidates = [[sample[:3] for sample in path] for path in paths]
    scores = score(posterior, candidates, "variance_reduction", target)
    np.testing.assert_allclose(scores, scale * np.sum(reductions, axis=1), rtol=EXACT, atol=1e-9)

    z = (20.5 - dense.mean[at]) / np.sqrt(scale * before)
    probability = excursion(posterior, 20.5, target)[emulator.site.water]
    np.testing.assert_allclose(probability, norm.sf(z), rtol=0, atol=EXACT)
    # E p(1 - p) is the chance that two draws, correlated as the share learned, lie on either side.
    expected = sum(
        multivariate_normal.cdf([value, -value], cov=[[1, -share], [-share, 1]])
        for value, share in zip(z, reductions[2] / before, strict=True)
    )
    eibv = score(posterior, candidates, "eibv", target, 20.5)
    assert eibv[2] == pytest.approx(expected, rel=EXACT, abs=1e-9)
    assert eibv[0] == pytest.approx((probability * (1 - probability)).sum())


@each_engine
def test_eibv_matches_monte_carlo(engine):
    emulator, path, count = make_emulator(), [(3, 3, 1), (4, 3, 1), (5, 4, 2)], 40_000
    samples = [(6, 2, 0, 21.0)]
    posterior = observe_all(Posterior(emulator, engine=engine, calibrate=False), samples)
    dense = Dense(emulator, samples, range(4))
    seen, at = dense.index(path), dense.map_index(2)
    innovation = dense.covariance[np.ix_(seen, seen)] + emulator.nugget * np.eye(3)
    gain = np.linalg.solve(innovation, dense.covariance[np.ix_(seen, at)])
    surprises = np.random.default_rng(0).multivariate_normal(np.zeros(3), innovation, count)
    left = dense.covariance.diagonal()[at] - (gain * dense.covariance[np.ix_(seen, at)]).sum(axis=0)
    p = norm.sf(20.0, dense.mean[at] + surprises @ gain, np.sqrt(left))
    outcomes = (p * (1 - p)).sum(axis=1)
    (eibv,) = score(posterior, [path], "eibv", 2, 20.0)
    assert eibv == pytest.approx(outcomes.mean(), abs=4 * outcomes.std() / count**0.5)


def test_a_measured_cell_step_teaches_nothing_more_without_sensor_noise():
    posterior = observe_all(Posterior(make_emulator()), [(3, 3, 0, 21.0)])
    again, later = score(posterior, [[(3, 3, 0)], [(3, 3, 1)]], target_step=1)
    assert again == 0 < later


def test_grouping_candidates_does_not_change_their_scores(monkeypatch):
    posterior = Posterior(make_emulator())
    candidates = [[(ix, 3, 0), (ix, 4, 1), (4, 4, 2)] for ix in range(8)]
    together = score(posterior, candidates)
    monkeypatch.setattr(planning, "_GROUP_PLACES", 4)
    np.testing.assert_allclose(score(posterior, candidates), together, rtol=1e-10)


def test_eibv_without_a_threshold_is_refused():
    with pytest.raises(Refused, match="threshold"):
        score(Posterior(make_emulator()), [[(3, 3, 0)]], "eibv")
