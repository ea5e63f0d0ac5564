import gzip

import pytest

from auvspde import InputError
from auvspde.formats.logs import LogOptions, open_log
from tests import imc
from tests.data import DATA, needs_data


def write_dune(folder, start, ctd, board):
    """Two samples, from a CTD and a mainboard with these entity numbers."""
    packets = [imc.entity_list(start, {ctd: "SmartX", board: "Mainboard"})]
    for time in (start, start + 1):
        packets += [
            imc.state(time, (63.44, 10.35), 0, 0, 1),
            imc.salinity(time, 30, ctd),
            imc.temperature(time, 8, ctd),
            imc.temperature(time, 45, board),
        ]
    folder.mkdir(parents=True)
    (folder / "Data.lsf.gz").write_bytes(gzip.compress(b"".join(packets)))


def write_table(path, times, header="time,lat,lon,depth,salinity"):
    path.write_text("\n".join([header, *(f"{time},63.4,10.3,1,30" for time in times), ""]))
    return path


@pytest.fixture
def day(tmp_path):
    write_dune(tmp_path / "day" / "a_survey", 200, ctd=73, board=12)
    write_dune(tmp_path / "day" / "b_transit", 100, ctd=12, board=73)
    (tmp_path / "day" / "c_idle").mkdir()
    (tmp_path / "day" / "c_idle" / "Data.lsf").write_bytes(imc.entity_list(300))
    write_table(tmp_path / "day" / "notes.csv", [5])
    return tmp_path / "day"


def test_a_day_is_read_in_time_order_with_entities_renumbered(day):
    for given in (day, str(day.parent), sorted(at for at in day.iterdir() if at.is_dir())):
        log = open_log(given, LogOptions("temperature"))
        assert [(at.time, at.value) for at in log] == [(100, 8), (101, 8), (200, 8), (201, 8)]
        assert [path.parent.name for path in log.paths] == ["b_transit", "a_survey"]
        assert (log.kind, log.has_depth) == ("temperature", True)
        assert "2 logs" in log.explain()[0] and "c_idle" in log.explain()[-1]


def test_an_entity_number_that_changes_its_meaning_is_refused(day):
    with pytest.raises(InputError, match=r"Mainboard in one log and SmartX.*label"):
        open_log(day, LogOptions("temperature", entity="73"))


def test_logs_of_any_format_are_merged_and_each_is_read_once(day, tmp_path):
    table = write_table(tmp_path / "ship.csv", [100.5, "x", 250])
    log = open_log([table, day, day / "a_survey", table])
    assert [at.time for at in log] == [100, 100.5, 101, 200, 201, 250]
    assert log.skipped.counts == {"bad_row": 1}
    assert log.skipped.examples[0].startswith(f"{table}, line 3")


def test_a_folder_of_tables_says_what_it_leaves_out(tmp_path):
    with pytest.raises(InputError, match=r"holds no Data\.lsf"):
        open_log(tmp_path)
    write_table(tmp_path / "10.csv", [3, 4])
    write_table(tmp_path / "9.csv", [1, 2])
    (tmp_path / "README").write_text("Two dives.\n")
    log = open_log(tmp_path)
    assert [at.time for at in log] == [1, 2, 3, 4]
    assert "README" in log.explain()[-1]
    with pytest.raises(InputError, match="README"):
        open_log([tmp_path / "9.csv", tmp_path / "README"])
    (tmp_path / "copy").write_text('{"time": 1, "lat": 63.4, "lon": 10.3, "salinity": 30}\n')
    with pytest.raises(InputError, match="several formats"):
        open_log(tmp_path)


def test_a_log_tells_what_it_lacks_and_what_it_really_reads(tmp_path):
    path = write_table(tmp_path / "log", [1], "time,lat,lon,z,TEMP")
    log = open_log(path, LogOptions("salinity", {"value": "TEMP"}))
    assert (log.kind, log.has_depth, log.likely_depths) == ("temperature", False, ["z"])


@needs_data
def test_dunes_own_logs_give_together_what_they_give_apart():
    folders = [DATA / "dune" / name for name in ("killed", "whole")]
    together = list(open_log(folders))
    assert len(together) == 60 - 12 + 151 - 23
    assert together == sorted(
        (at for folder in folders for at in open_log(folder)), key=lambda at: at.time
    )
