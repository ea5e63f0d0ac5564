import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde import InputError, Posterior, Refused
from auvspde.formats.packing import pack, unpack
from auvspde.posterior import averages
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
@given(emulators, st.lists(st.integers(0, 3), max_size=12), st.sampled_from([0.0, 0.3]))
def test_every_map_matches_dense_algebra_after_every_sample(engine, emulator, steps, sensor_sd):
    samples = random_samples(emulator, steps, np.random.default_rng(len(steps)))
    posterior = Posterior(emulator, engine=engine, sensor_sd=sensor_sd)
    for count in range(len(samples) + 1):
        observe_all(posterior, samples[max(count - 1, 0) : count])
        dense = Dense(emulator, samples[:count], posterior.steps, sensor_sd)
        for step in posterior.steps:
            dense.assert_matches(posterior.field(step))


@given(
    emulators,
    st.lists(st.sampled_from([0, 0, 0, 1, 1, 2, 7, 40, -1, -3]), max_size=30),
    st.integers(0, 4),
    st.sampled_from([0.0, 0.3]),
)
def test_a_sliding_window_stays_exact_through_gaps_and_late_samples(emulator, moves, behind, sd):
    steps, now = [], 0
    for move in moves:
        now += max(move, 0)
        steps.append(max(now + min(move, 0), now - behind, 0))
    samples = random_samples(emulator, steps, np.random.default_rng(len(steps)))
    posterior = observe_all(Posterior(emulator, behind=behind, ahead=2, sensor_sd=sd), samples)
    assert posterior.steps == range(max(now - behind, 0), now + 3)
    dense = Dense(emulator, samples, posterior.steps, sd)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))


@pytest.mark.parametrize(
    ("kind", "covariates"),
    [("white", False), ("matern", True), ("weak", False), ("separable", True)],
)
def test_after_200_steps_the_maps_match_a_dense_smoother(kind, covariates):
    emulator = make_emulator(kind, nx=18, ny=14, covariates=covariates)
    if kind in ("white", "matern"):
        assert emulator.tail.rank < emulator.dynamics.size / 2, "the tail should be truncated"
    rng = np.random.default_rng(1)
    steps = [max(step - late, 0) for step in range(201) for late in (0, 0, 0, 0, rng.integers(4))]
    samples = random_samples(emulator, steps, rng)
    posterior = observe_all(Posterior(emulator, sensor_sd=0.1), samples)
    dense = Dense(emulator, samples, range(197, 204), 0.1)
    for step in range(197, 204):
        dense.assert_matches(posterior.field(step))


def test_a_weakly_diffusive_model_too_large_for_a_full_tail_forgets_by_decay(monkeypatch):
    monkeypatch.setattr("auvspde.emulator.tail.MAX_RANK", 24)
    emulator = make_emulator.__wrapped__("weak", nx=9, ny=7)
    assert emulator.tail.rank <= 24 and 100 < emulator.tail.lag < 450
    samples = random_samples(emulator, range(0, 461, 4), np.random.default_rng(2))
    posterior = observe_all(Posterior(emulator), samples)
    dense = Dense(emulator, samples, posterior.steps)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))


@pytest.mark.parametrize("kind", ["white", "separable"])
def test_a_gap_of_a_million_steps_ends_at_the_stationary_prior(kind):
    emulator = make_emulator(kind)
    posterior = observe_all(Posterior(emulator), [(3, 3, 0, 25.0)])
    posterior.advance(10**6)
    dense, field = Dense(emulator, [], range(400, 401)), posterior.field()
    dense.assert_matches(type(field)(400, field.mean, field.variance, field.variance_scale))


@each_engine
def test_many_noisy_samples_never_count_for_more_than_the_nugget_allows(engine):
    emulator = make_emulator()
    samples = [(3 + index % 2, 3, 0, 20 + np.sin(index)) for index in range(300)]
    posterior = Posterior(emulator, engine=engine, sensor_sd=0.5)
    posterior.field(2)
    observe_all(posterior, samples)
    dense = Dense(emulator, samples, range(4), 0.5)
    for step in range(4):
        dense.assert_matches(posterior.field(step))


@each_engine
@given(emulators, st.integers(0, 100))
def test_predictions_have_the_dense_covariance(engine, emulator, seed):
    rng = np.random.default_rng(seed)
    samples = random_samples(
        emulator, np.sort(rng.integers(0, 4 if engine == "cholesky" else 12, 9)), rng
    )
    posterior = observe_all(Posterior(emulator, engine=engine), samples)
    steps = posterior.steps[seed % 2 * (posterior.now - posterior.steps.start) :]
    places = [sample[:3] for sample in random_samples(emulator, rng.choice(steps, 7), rng)]
    dense = Dense(emulator, samples, posterior.steps)
    at, prediction = dense.index(places), posterior.predict(places, covariance=True)
    expected = posterior.variance_scale * dense.covariance[np.ix_(at, at)]
    np.testing.assert_allclose(prediction.mean, dense.mean[at], rtol=0, atol=EXACT)
    np.testing.assert_allclose(prediction.variance, expected.diagonal(), rtol=EXACT)
    np.testing.assert_allclose(prediction.covariance, expected, atol=EXACT * expected.max())


@pytest.mark.parametrize(
    ("engine", "kind", "last"),
    [("cholesky", "white", 3), *(("sweep", kind, 30) for kind in ("white", "weak", "separable"))],
)
def test_samples_have_the_posterior_mean_and_covariance(engine, kind, last):
    emulator, count = make_emulator(kind, nx=5, ny=4, covariates=True), 6000
    rng = np.random.default_rng(3)
    # None in the last steps, so that what left the window still matters.
    samples = random_samples(emulator, np.repeat(range(last - 2), 5), rng)
    posterior = observe_all(Posterior(emulator, engine=engine), samples)
    posterior.advance(last)
    dense = Dense(emulator, samples, posterior.steps)
    for step in (posterior.steps[0], last, posterior.steps[-1]):
        dense.assert_draws_match(posterior, step, count)
    np.testing.assert_array_equal(posterior.sample(2, seed=1), posterior.sample(2, seed=1))


@each_engine
def test_a_restored_snapshot_carries_on_as_the_original_does(engine):
    emulator = make_emulator("matern", covariates=True)
    steps = [0, 1, 1, 0, 2, 3, 2, 3] if engine == "cholesky" else [0, 2, 3, 6, 5, 6, 4, 7, 9, 9]
    samples = random_samples(emulator, steps, np.random.default_rng(4))
    original = observe_all(Posterior(emulator, engine=engine, sensor_sd=0.2), samples[:5])
    restored = Posterior(emulator, engine=engine, sensor_sd=0.2)
    restored.restore(unpack(pack(original.snapshot())))
    observe_all(restored, samples[5:])
    dense = Dense(emulator, samples, restored.steps, 0.2)
    for step in restored.steps:
        dense.assert_matches(restored.field(step))
    assert restored.variance_scale == pytest.approx(
        observe_all(original, samples[5:]).variance_scale
    )


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("off_grid", {"cell": (8, 0)}),
        ("off_grid", {"cell": (-1, 3)}),
        ("on_land", {"cell": (2, 1)}),
        ("not_finite", {"value": np.nan}),
        ("outside_valid_range", {"value": -1}),
        ("outside_depth_band", {"depth": 2.5}),
        ("before_start", {"step": -1}),
        ("past_window", {"step": 4}),
    ],
)
def test_a_refused_sample_names_its_reason_and_changes_nothing(reason, change):
    posterior = Posterior(make_emulator(), engine="cholesky")
    with pytest.raises(Refused) as refusal:
        posterior.observe(**{"value": 25.0, "cell": (3, 3), "step": 1, **change})
    assert (refusal.value.reason, posterior.now) == (reason, 0)
    Dense(make_emulator(), [], range(4)).assert_matches(posterior.field(1))


def test_a_full_window_takes_repeats_but_no_new_cell_steps(monkeypatch):
    monkeypatch.setattr(averages, "MAX_CELL_STEPS", 2)
    posterior = observe_all(Posterior(make_emulator()), [(3, 3, 0, 20), (4, 3, 0, 20)] * 2)
    with pytest.raises(Refused, match="holds 2 cell-steps"):
        posterior.observe(20, cell=(5, 3), step=0)
    assert posterior.observe(20, cell=(5, 3), step=4).count == 1


@pytest.mark.parametrize("setting", [{"engine": "kalman"}, {"sensor_sd": -1}, {"behind": 999}])
def test_wrong_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Posterior(make_emulator(), **setting)
