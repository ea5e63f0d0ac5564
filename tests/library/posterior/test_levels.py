from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from auvspde import InputError, Posterior, Refused, information, score
from auvspde.formats.packing import pack, unpack
from auvspde.work import finish
from tests.models import (
    DEPTHS,
    ENGINES,
    EXACT,
    Dense,
    emulators,
    levelled_emulators,
    make_emulator,
    observe_all,
    place_of,
    random_samples,
)

each_engine = pytest.mark.parametrize("engine", ENGINES)
sensor_sds = st.sampled_from([0.0, 0.3])


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    """Large anchors are compressed late, and in several blocks and runs."""
    if request.param == "large":
        monkeypatch.setattr("auvspde.posterior.sweep._LARGE_BYTES", 0)
        monkeypatch.setattr("auvspde.posterior.sweep._LARGE_ANCHOR_STEPS", 4)
        monkeypatch.setattr("auvspde.posterior.compress._BLOCK_COLUMNS", 8)
        monkeypatch.setattr("auvspde.posterior.conditional._ROWS_AT_ONCE", 5)
        monkeypatch.setattr("auvspde.posterior.kalman._COLUMNS_AT_ONCE", 3)
        monkeypatch.setattr("auvspde.posterior.prior._COLUMNS", 8)
        monkeypatch.setattr("auvspde.posterior.maps._FEW_WHEN_NOT_CARRIED", 2)


def idle_work(posterior, sample):
    upkeep, cell = posterior.upkeep, sample[:2]
    return [upkeep.next_sample(cell), upkeep.compression(), upkeep.next_step(cell)]


def assert_exact(posterior, samples):
    dense = Dense(posterior.emulator, samples, posterior.steps, posterior.sensor_sd)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))


def flown(emulator, engine, seed, sensor_sd):
    """A posterior, with a window that has slid if it can, and its samples."""
    rng = np.random.default_rng(seed)
    last = 3 if engine == "cholesky" else 9
    steps = [*np.sort(rng.integers(0, last, 8)), *[last - 1] * 4, last - 2]
    samples = random_samples(emulator, steps, rng)
    return observe_all(Posterior(emulator, engine=engine, sensor_sd=sensor_sd), samples), samples


@each_engine
@given(levelled_emulators, st.lists(st.integers(0, 3), max_size=9), sensor_sds)
def test_every_map_is_exact_after_every_sample(engine, emulator, steps, sensor_sd):
    samples = random_samples(emulator, steps, np.random.default_rng(len(steps)))
    posterior = Posterior(emulator, engine=engine, sensor_sd=sensor_sd, ahead=1)
    for count in range(len(samples) + 1):
        assert_exact(observe_all(posterior, samples[max(count - 1, 0) : count]), samples[:count])


@pytest.mark.usefixtures("any_size")
@given(
    emulators | levelled_emulators,
    st.lists(st.sampled_from([0, 0, 0, 0, 1, 1, 2, 7, 40, -1, -3]), max_size=40),
    st.integers(0, 5),
    sensor_sds,
)
def test_gaps_late_samples_restarts_and_idle_time_leave_it_exact(emulator, moves, behind, sd):
    steps, now, rng = [], 0, np.random.default_rng(len(moves))
    for move in moves:
        now += max(move, 0)
        steps.append(max(now + min(move, 0), now - behind, 0))
    samples = random_samples(emulator, steps, rng)
    settings = {"behind": behind, "ahead": 2, "sensor_sd": sd}
    busy, paused = Posterior(emulator, **settings), []
    for sample in samples:
        observe_all(busy, [sample])
        if rng.random() < 0.1:
            snapshot, busy, paused = busy.snapshot(), Posterior(emulator, **settings), []
            busy.restore(unpack(pack(snapshot)))
        # Work that is begun, overtaken by samples, and taken up again.
        busy.upkeep.defer_compression()
        paused += [*idle_work(busy, sample), busy.upkeep.information()]
        past, forecasts = int(rng.choice(busy.steps)), range(busy.now + 1, busy.steps.stop)
        paused += [busy.upkeep.maps(range(past, past + 1)), busy.upkeep.maps(forecasts)]
        for index in rng.integers(max(len(paused) - 18, 0), len(paused), rng.integers(60)):
            next(paused[index], None)
    assert_exact(busy, samples)
    plain = observe_all(Posterior(emulator, **settings), samples)
    assert busy.variance_scale == pytest.approx(plain.variance_scale, rel=1e-8)
    np.testing.assert_allclose(information(busy), information(plain), rtol=EXACT, atol=1e-9)


@given(emulators | levelled_emulators, st.integers(0, 100), sensor_sds)
def test_maps_are_exact_when_all_work_ahead_is_done_between_samples(emulator, seed, sensor_sd):
    rng, posterior = np.random.default_rng(seed), Posterior(emulator, sensor_sd=sensor_sd)
    samples = random_samples(emulator, np.cumsum(rng.random(12) < 0.3), rng)
    plain = Posterior(emulator, sensor_sd=sensor_sd)
    for count, sample in enumerate(samples, 1):
        field = observe_all(posterior, [sample]).field()
        expected = information(observe_all(plain, [sample]))
        np.testing.assert_allclose(information(posterior), expected, rtol=EXACT, atol=1e-9)
        now = range(field.step, field.step + 1)
        Dense(emulator, samples[:count], now, sensor_sd).assert_matches(field)
        for work in idle_work(posterior, sample) if rng.random() < 0.8 else ():
            finish(work)
    assert posterior.variance_scale == pytest.approx(plain.variance_scale, rel=1e-8)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(("kind", "depths"), [("white", DEPTHS), ("matern", None)])
def test_a_long_mission_stays_exact_though_patterns_are_dropped(kind, depths):
    emulator = make_emulator(kind, nx=18, ny=14, depths=depths, bias=True)
    rng = np.random.default_rng(1)
    steps = [max(step - late, 0) for step in range(41) for late in [0] * 11 + [rng.integers(3)]]
    samples = random_samples(emulator, steps, rng)
    posterior = observe_all(Posterior(emulator, sensor_sd=0.1, behind=2, ahead=1), samples)
    assert_exact(posterior, samples)
    patterns, _, _ = posterior.snapshot()["engine"]["beliefs"][-1]["factor"]
    assert patterns.shape[1] < emulator.dynamics.size / 2


@each_engine
@given(levelled_emulators, st.integers(0, 100), sensor_sds)
def test_predictions_interpolate_in_depth(engine, emulator, seed, sensor_sd):
    posterior, samples = flown(emulator, engine, seed, sensor_sd)
    rng = np.random.default_rng(seed)
    steps = posterior.steps[seed % 2 * (posterior.now - posterior.steps.start) :]
    places = [place_of(each) for each in random_samples(emulator, rng.choice(steps, 7), rng)]
    dense = Dense(emulator, samples, posterior.steps, sensor_sd)
    rows, prediction = dense.rows(places), posterior.predict(places, covariance=True)
    factors = rows @ np.tile(dense.scales(posterior), len(posterior.steps)) ** 0.5
    expected = np.outer(factors, factors) * (rows @ dense.covariance @ rows.T)
    np.testing.assert_allclose(prediction.mean, rows @ dense.mean, rtol=0, atol=EXACT)
    np.testing.assert_allclose(prediction.variance, expected.diagonal(), rtol=EXACT)
    np.testing.assert_allclose(prediction.covariance, expected, atol=EXACT * expected.max())
    np.testing.assert_allclose(
        posterior.covariances(places)[0], expected, atol=EXACT * expected.max()
    )
    levels = np.nonzero(emulator.site.wet.reshape(emulator.site.levels, -1))[0]
    nearest = levels[rows.argmax(axis=1) % len(levels)]
    noise = emulator.nugget * emulator.vertical.diagonal()[nearest] + sensor_sd**2
    found = posterior.predict(places, noise=True).variance
    np.testing.assert_allclose(found, expected.diagonal() + factors**2 * noise, rtol=EXACT)


@each_engine
@given(levelled_emulators, st.integers(0, 100), sensor_sds)
def test_a_score_is_the_variance_that_its_samples_then_remove(engine, emulator, seed, sensor_sd):
    posterior, samples = flown(emulator, engine, seed, sensor_sd)
    rng, steps = np.random.default_rng(seed), posterior.steps
    target = int(rng.choice(steps))
    path = random_samples(emulator, rng.choice(steps[-2:], 5), rng)
    # The last two return to an observation, at a slightly different depth.
    again = [(*each[:4], *(depth + 0.05 for depth in each[4:])) for each in samples[-2:]]

    def variance(planned):
        dense = Dense(emulator, samples + planned, steps, sensor_sd)
        return dense.scales(posterior) @ dense.covariance.diagonal()[dense.map_index(target)]

    plans = [path, again, path + again, []]
    scores = score(posterior, [[*map(place_of, plan)] for plan in plans], target_step=target)
    expected = [variance([]) - variance(plan) for plan in plans]
    np.testing.assert_allclose(scores, expected, rtol=EXACT, atol=1e-9)


@each_engine
@given(levelled_emulators, st.integers(0, 100), sensor_sds, st.booleans())
def test_the_information_map_is_every_single_score(engine, emulator, seed, sensor_sd, is_prepared):
    emulator = emulator if is_prepared else replace(emulator, squares=None)
    posterior, _ = flown(emulator, engine, seed, sensor_sd)
    site, now = emulator.site, posterior.now
    cells = np.argwhere(site.wet)
    depths = [None] * len(cells) if site.depths is None else site.depths[cells[:, 0]]
    singles = [[(ix, iy, now, depth)] for (*_, iy, ix), depth in zip(cells, depths, strict=True)]
    for sample in random_samples(emulator, [now] * 3, np.random.default_rng(seed)):
        found = information(posterior)
        np.testing.assert_allclose(found[site.wet], score(posterior, singles), EXACT, 1e-9)
        assert np.isnan(found[~site.wet]).all()
        observe_all(posterior, [sample])


@pytest.mark.parametrize(("engine", "last"), [("cholesky", 3), ("sweep", 30)])
def test_samples_have_the_posterior_mean_and_covariance(engine, last):
    emulator, count = make_emulator(nx=4, ny=3, depths=DEPTHS, bias=True), 3000
    samples = random_samples(emulator, np.repeat(range(last + 1), 4), np.random.default_rng(3))
    posterior = observe_all(Posterior(emulator, engine=engine, ahead=1), samples)
    dense = Dense(emulator, samples, posterior.steps)
    for step in (posterior.steps[0], posterior.steps[-1]):
        dense.assert_draws_match(posterior, step, count)


@each_engine
def test_an_observations_prediction_follows_its_average_depth(engine):
    emulator = make_emulator(land=False, depths=DEPTHS, bias=True)
    earlier = [(3, 3, 0, 22.0, 0.6), (4, 3, 1, 19.0, 2.2)]
    posterior = observe_all(Posterior(emulator, engine=engine), earlier)
    posterior.observe(21.0, cell=(4, 3), step=1, depth=0.8)
    seen = posterior.observe(23.0, cell=(4, 3), step=1, depth=1.6)
    dense = Dense(emulator, earlier, range(4))
    row = dense.rows([(4, 3, 1, 0.8), (4, 3, 1, 1.6)]).mean(axis=0)
    assert (seen.level, seen.count, seen.average) == (1, 2, 22.0)
    assert seen.predicted_mean == pytest.approx(row @ dense.mean)
    assert seen.predicted_variance == pytest.approx(row @ dense.covariance @ row)


@each_engine
def test_the_bias_terms_find_a_wrong_profile_and_a_missing_plume(engine):
    emulator = make_emulator("separable", land=False, depths=DEPTHS, bias=True)
    site, offsets = emulator.site, np.array([-2.0, 1.0, 0.5])
    quiet = replace(emulator, vertical_covariance=emulator.vertical_covariance / 1e4)
    posterior = Posterior(quiet, engine=engine, calibrate=False)
    assert posterior.bias().slope_sd == pytest.approx(emulator.bias.slope_sd)
    truth = site.mean[0].mean(axis=(1, 2)) + offsets
    for level, iy, ix in np.argwhere(site.wet):
        posterior.observe(truth[level], cell=(ix, iy), step=iy // 2, depth=DEPTHS[level])
    learned = posterior.bias()
    np.testing.assert_allclose([*learned.profile, learned.slope], [*offsets, -1], atol=0.01)
    assert max(*learned.profile_sd, learned.slope_sd) < 0.05
    posterior.advance(posterior.steps[-1])
    before_step_change = posterior.bias()
    posterior.field()
    for later in (before_step_change, posterior.bias()):
        np.testing.assert_allclose(later.profile, learned.profile, rtol=EXACT)
    assert Posterior(make_emulator()).bias() is None


def test_a_place_may_be_a_tuple_or_a_map_but_needs_a_depth():
    posterior = Posterior(make_emulator(depths=DEPTHS), start=1000.0)
    forms = [
        (3, 4, 1, 0.7),
        np.array([3, 4, 1, 0.7]),
        {"cell": np.array([3, 4]), "step": np.array(1), "depth": 0.7},
        {"x": 130.0, "y": 240.0, "time": 1060.0, "depth": 0.7},
    ]
    assert len(set(posterior.predict(forms).mean)) == 1
    for ask in (
        lambda: posterior.predict([(3, 4, 1)]),
        lambda: score(posterior, [[{"cell": (3, 4), "step": 1}]]),
        lambda: posterior.observe(20.0, cell=(3, 4), step=1),
    ):
        with pytest.raises(Refused) as refusal:
            ask()
        assert refusal.value.reason == "no_depth"


@pytest.mark.parametrize("depths", [None, DEPTHS])
def test_a_little_above_the_surface_is_the_surface_but_minus_one_is_no_depth(depths):
    posterior = Posterior(make_emulator(depths=depths))
    assert posterior.observe(20.0, cell=(3, 4), step=0, depth=-0.1).level == 0
    with pytest.raises(Refused, match="depth -1 m"):
        posterior.observe(20.0, cell=(3, 4), step=0, depth=-1.0)


def test_cholesky_refuses_levels_whose_factor_would_not_fit():
    emulator = make_emulator("separable", nx=20, ny=20, depths=tuple(np.arange(32.0)))
    with pytest.raises(InputError, match=r"32 levels.*memory.*sweep"):
        Posterior(emulator, engine="cholesky", steps=10)


def test_a_mean_with_times_follows_the_clock():
    emulator = make_emulator(covariates=True, land=False)
    site = replace(emulator.site, mean_times=np.array([0.0, 240, 480]), cyclic=False)
    posterior = Posterior(replace(emulator, site=site), start=180.0)
    np.testing.assert_allclose(posterior.field(0).mean, 0.25 * site.mean[0] + 0.75 * site.mean[1])
    posterior.start = 1e6
    np.testing.assert_allclose(posterior.field(0).mean, site.mean[2])
