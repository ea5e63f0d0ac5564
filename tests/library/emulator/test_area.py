from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from auvspde import InputError, Posterior, Refused, excursion, information, score
from auvspde.emulator.area import CELLS, Area, level_depths, prepare_area, usual_step
from auvspde.formats.packing import pack, unpack
from tests.models import ENGINES, Dense, observe_all, random_samples


@cache
def small(levels):
    outline = shapely.Polygon([(5, 60), (5.02, 60), (5.02, 60.004), (5, 60.008)])
    return prepare_area(Area.within(outline), 2.5, step_seconds=60, cell_metres=230, levels=levels)


def flown(emulator, seed, steps):
    rng = np.random.default_rng(seed)
    return random_samples(emulator, np.sort(rng.integers(steps, size=25)), rng)


@settings(max_examples=15)
@given(
    st.sampled_from([1, 4]),
    st.integers(0, 100),
    st.sampled_from([1e-9, 1e-3, -1.0, 1.8, 1e6]),
    st.sampled_from([0.0, 273.15, -1e4]),
)
def test_other_units_change_the_maps_by_just_that(levels, seed, factor, offset):
    emulator, offset = small(levels), offset * factor
    samples = flown(emulator, seed, 14)
    converted = [(*each[:3], factor * each[3] + offset, *each[4:]) for each in samples]
    plain, other = (observe_all(Posterior(emulator), each) for each in (samples, converted))
    for step in (plain.steps[0], plain.now, plain.steps[-1]):
        one, two = plain.field(step), other.field(step)
        np.testing.assert_allclose((two.mean - offset) / factor, one.mean, rtol=0, atol=1e-7)
        np.testing.assert_allclose(two.variance / factor**2, one.variance, rtol=1e-6)
    np.testing.assert_allclose(information(other) / factor**2, information(plain), rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=8)
@given(st.sampled_from([1, 4]), st.integers(0, 100))
def test_the_maps_match_dense_algebra_about_the_first_value(engine, levels, seed):
    emulator = small(levels)
    samples = flown(emulator, seed, 4 if engine == "cholesky" else 16)
    options = {"engine": engine, "behind": 2, "ahead": 1, "steps": 4}
    posterior, first = (
        Posterior(emulator, **options),
        observe_all(Posterior(emulator, **options), samples[:9]),
    )
    posterior.restore(unpack(pack(first.snapshot())))
    observe_all(posterior, samples[9:])
    site = replace(emulator.site, mean=emulator.site.mean + samples[0][3])
    dense = Dense(replace(emulator, site=site), samples, posterior.steps)
    for step in posterior.steps:
        dense.assert_matches(posterior.field(step))


def test_it_knows_nothing_before_the_first_sample_and_no_scale_before_the_second():
    emulator = small(4)
    posterior, wet = Posterior(emulator), emulator.site.wet
    assert np.isnan(posterior.field().mean).all() and not posterior.knows_mean
    assert (excursion(posterior, 30.0)[wet] == 0.5).all()
    assert np.isfinite(score(posterior, [[(1, 1, 0, 1.0)]], "eibv", threshold=30.0)).all()
    posterior.observe(1200.0, cell=(1, 1), step=0, depth=1.0)
    assert (posterior.field().mean[wet] == 1200).all() and not posterior.knows_scale
    posterior.observe(1300.0, cell=(2, 1), step=0, depth=1.0)
    assert posterior.knows_scale and posterior.variance_scale > 100**2
    with pytest.raises(InputError, match="sensor_sd must be 0"):
        Posterior(emulator, sensor_sd=0.1)


def test_below_the_deepest_sample_the_mean_stays_at_the_last_value():
    emulator = small(8)
    posterior = Posterior(emulator)
    for depth, value in zip(emulator.site.depths, [15.0, 25.0, 33.0, 35.0], strict=False):
        posterior.observe(value, cell=(1, 1), step=0, depth=depth)
    profile, column = posterior.bias().profile, posterior.field().mean[:, 1, 1]
    assert profile[4:] == pytest.approx(profile[3], abs=1e-9)
    # Only the local anomaly fades with depth. The samples' average is 27.
    assert column[3:] == pytest.approx(35, abs=0.5)


def test_the_prior_is_steady_with_a_variance_of_about_one():
    emulator = replace(small(1), bias=None)
    first = emulator.prior_variance(0)
    assert np.nanmedian(first) == pytest.approx(1, rel=0.05)
    for step in (1, 5, 500):
        np.testing.assert_allclose(emulator.prior_variance(step), first, rtol=1e-6)


@pytest.mark.parametrize(
    ("lon", "lat", "degrees"),
    [(5, 60, 0.001), (-70, -40, 1.0), (179.99, -17, 0.02), (0, 89.9, 0.05)],
)
def test_inside_a_polygon_is_water_and_outside_is_land(lon, lat, degrees):
    corners = np.array([(0, 0), (1, 0), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 1)]) * degrees
    outline = shapely.Polygon(corners + np.array([lon, lat]))
    if outline.bounds[2] > 180:  # as GeoJSON has it
        east = shapely.transform(outline - shapely.box(0, -90, 180, 90), lambda at: at - (360, 0))
        outline = (outline & shapely.box(0, -90, 180, 90)) | east
    grid, georeference = Area.within(outline).gridded()
    assert grid.water.sum() == pytest.approx(CELLS, rel=0.4)
    for u, v in np.random.default_rng(0).random((200, 2)):
        ix, iy = np.rint(georeference.locate(lat + v * degrees, lon + u * degrees)).astype(int)
        if min(u, v) < 0.5:
            assert grid.water[iy, ix]
        elif min(u, v) > 0.7 and lat < 89:
            assert not grid.water[iy, ix]


@pytest.mark.parametrize("lon", [[10.0, 10.0], [179.9, -179.9], [359.9, 0.1]])
def test_a_box_holds_its_track_even_if_that_is_a_point_or_a_line(lon):
    area = Area.around(np.array([-33.0, -33.0]), np.array(lon))
    emulator = prepare_area(area, 0.4, step_seconds=usual_step(area), cell_metres=area.diagonal / 9)
    assert area.diagonal < 25_000 and emulator.site.depths is None
    posterior = Posterior(emulator)
    for each in lon:
        posterior.observe(1.0, lat=-33.0, lon=each, step=0, depth=0.4)
    with pytest.raises(Refused, match="depth 9 m"):
        posterior.observe(1.0, lat=-33.0, lon=lon[0], step=0, depth=9.0)


def test_what_is_out_of_bounds_is_named():
    assert level_depths(1000)[[0, 1, -1]] == pytest.approx([0, 17.21, 1000])
    for wrong, cause in [
        (lambda: level_depths(np.nan), "greatest depth"),
        (lambda: level_depths(10, 65), "levels"),
        (lambda: Area.within(shapely.box(0, 0, 40, 40)).gridded(), "km across"),
        (lambda: Area.within(shapely.box(0, 0, 1, 1)).gridded(1.0), "larger ones"),
    ]:
        with pytest.raises(InputError, match=cause):
            wrong()
