import netCDF4
import numpy as np
import pytest

from auvspde import InputError
from auvspde.fitting import read_ocean
from auvspde.formats.netcdf_damage import promised_bytes
from tests.oceans import HOURS, VALUES, plain

DATES = [f"2024-01-01T0{hour}:00:00" for hour in range(4)]
STEPS = np.arange(4)


def timed(counts, units, **attributes):
    return plain().assign_coords(time=("time", counts, {"units": units, **attributes}))


def clocked(**others):
    dataset = plain().rename_dims(time="record").drop_indexes("time")
    return dataset.assign({name: ("record", STEPS + 0.0, at) for name, at in others.items()})


@pytest.mark.parametrize(
    "dataset",
    [
        timed(STEPS * 3.6e12 + 1.7040672e18, "nanoseconds since 1970-01-01"),
        timed(738_885 + STEPS / 24, "days since 0001-01-01", calendar="proleptic_gregorian"),
        timed((45_290 + STEPS / 24).astype("f4"), "Days since 1900-1-1"),
        timed(STEPS * 60, "minutes since 2023-12-31 18:00 -6:00"),
        timed(STEPS, "h since 2024-01-01T01:00:00.000+0100"),
        timed(STEPS * 3600, "seconds since 01-JAN-2024 00:00:00", calendar="gregorian_proleptic"),
        timed(STEPS, "hours since 2024-01-01 00:00:00 UTC", calendar="365.0 days in every year"),
        clocked(lead={"units": "hours since analysis"}, age={"units": "days since 1999-01-01"}),
        clocked(
            time_run={"units": "hours since 2020-01-01", "standard_name": "forecast_reference_time"}
        ),
        plain().assign(dstart=((), 0.0, {"units": "days since 2000-01-01"})),
    ],
)
def test_any_clock_gives_the_same_dates(salinity, dataset):
    assert salinity(dataset, first="2024-01-01T01:00", last="2024-01-01T03:00").dates == DATES[1:]


def test_a_clock_with_no_epoch_takes_one(salinity):
    dataset = timed(86_400 + STEPS * 3600.0, "s")
    with pytest.raises(InputError, match=r"no epoch.*--epoch"):
        salinity(dataset)
    assert salinity(dataset, epoch="2023-12-31").dates == DATES
    assert salinity(plain(), epoch="1999").dates == DATES


def test_files_join_across_calendar_names_and_with_one_time_each(salinity):
    later = timed(STEPS, HOURS["units"], calendar="Proleptic_Gregorian")
    field = salinity(
        later.isel(time=3), plain().isel(time=[0]), plain().isel(time=1), later.isel(time=[2])
    )
    assert field.dates == DATES
    np.testing.assert_array_equal(field.values, VALUES)
    with pytest.raises(InputError, match="different calendars"):
        salinity(plain(), timed(STEPS + 4, HOURS["units"], calendar="360_day"))


def test_units_are_converted_or_refused(salinity):
    def part(hours, values, units, name="temp"):
        return plain(values, name, units=units).isel(time=hours)

    cold, warm = part([0, 1], VALUES + 273.15, "degrees_K"), part([2, 3], VALUES, "Celsius")
    field = salinity(cold, warm, variable="temperature")
    np.testing.assert_allclose(field.values, VALUES + 273.15)
    assert field.units == "K" and "Celsius" in field.taken["units"]
    field = salinity(plain(VALUES + 273.15, "votemper"), variable="temperature")
    assert (field.units, field.standard_name) == ("K", "sea_water_temperature") and field.warnings
    assert (
        salinity(part([0, 1], VALUES, "1e-3", "so"), part([2, 3], VALUES, "PSU", "so")).units
        == "1e-3"
    )
    assert "kg/kg" in salinity(plain(VALUES / 1000, units="1")).warnings[0]
    with pytest.raises(InputError, match="'mg/l', not 'ml/l'"):
        salinity(
            part([0, 1], VALUES, "ml/l", "o2"), part([2, 3], VALUES, "mg/l", "o2"), variable="o2"
        )


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("records", [0, 1, 2])
def test_a_classic_header_says_how_long_its_file_is(tmp_path, kind, records):
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as dataset:
        dataset.title = "odd"
        dataset.createDimension("t", None), dataset.createDimension("x", 3)
        dataset.createVariable("fixed", "f4", "x").units = "m"
        for number in range(records):
            dataset.createVariable(f"v{number}", "i2", ("t", "x"))[:5] = 1
    assert 0 <= path.stat().st_size - promised_bytes(path) < 4


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])
@pytest.mark.parametrize("kept", [50, -8])
def test_a_file_that_is_cut_short_is_refused(save, kind, kept):
    path = save(plain(), format=kind, unlimited_dims=["time"])
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        read_ocean([path], "salt")


def test_a_damaged_chunk_is_refused(save):
    path = save(plain(), "NETCDF4", encoding={"salt": {"fletcher32": True}})
    content = path.read_bytes()
    path.write_bytes(content.replace(VALUES[1, 1, 1].tobytes(), bytes(8)))
    with pytest.raises(InputError, match="salt is damaged"):
        read_ocean([path], "salt")


def test_a_mesh_with_levels_is_called_unstructured(salinity):
    mesh = plain().rename(x="nele", y="siglay")
    with pytest.raises(InputError, match="unstructured"):
        salinity(mesh)
    with pytest.raises(InputError, match="unstructured"):
        salinity(plain().assign_coords(lat=plain().lat[0], lon=plain().lon[0]))


def test_a_file_that_hangs_the_library_is_refused(save, monkeypatch):
    monkeypatch.setattr("auvspde.formats.netcdf_damage.CPU_SECONDS", 0.3)
    path = save(plain(), "NETCDF4")
    content = bytearray(path.read_bytes())
    # HDF5 steps through its global heap by each object's size, here made 0.
    heap = content.index(b"GCOL") + 16
    content[heap : heap + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(InputError, match="is damaged"):
        read_ocean([path], "salt")
