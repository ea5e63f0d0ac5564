"""The help of every command, and the flags that have an old name too."""

import re

import pytest
from typer.main import get_command

from auvspde_service.commands.app import app

ROOT = get_command(app)
COMMANDS = {
    f"{name} {inner}".strip(): command
    for name, outer in ROOT.commands.items()
    for inner, command in getattr(outer, "commands", {"": outer}).items()
}
STEER = "host:1 --minutes 5 --max-depth 4"
RENAMED = [
    ("fit", "a.nc --variable salt -o a", "--levels", "--level-depths", "0,1"),
    ("inspect", "a.nc", "--levels", "--level-depths", "0,1"),
    ("replay", "a.csv", "--speed", "--speedup", "20"),
    ("replay", "a.csv", "--steps", "--cholesky-steps", "7"),
    ("serve", "", "--steps", "--cholesky-steps", "7"),
    ("serve", "", "--server-key", "--key", "a.key_secret"),
    ("steer imc", STEER, "--front", "--threshold", "27"),
    ("steer imc", STEER, "--polygon", "--area", "a.json"),
    *(
        (name, needed, "--unit", "--column-unit", "pressure=bar")
        for name, needed in {
            "inspect": "a.csv",
            "replay": "a.csv",
            "prepare": "-o a",
            "report": "a.csv -o a",
            "export": "a.csv -o a",
        }.items()
    ),
]


@pytest.fixture
def help_of(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def read(name):
        ROOT.main([*name.split(), "--help"], "auvspde", standalone_mode=False)
        return capsys.readouterr().out

    return read


@pytest.mark.parametrize(("name", "needed", "old", "new", "value"), RENAMED)
def test_an_old_name_does_what_the_new_one_does_but_is_not_in_the_help(
    help_of, name, needed, old, new, value
):
    def parsed(*flags):
        return COMMANDS[name].make_context(name, [*needed.split(), *flags]).params

    assert parsed(old, value) == parsed(f"{old}={value}") == parsed(new, value) != parsed()
    assert {old, new} & set(re.findall(r"--[\w-]+", help_of(name))) == {new}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_listed_under_its_group_in_ascii(help_of, name):
    text = help_of(name)
    sections = dict(re.findall(r"^(\S.*):\n((?:  .*\n)+)", text, re.MULTILINE))
    assert text.isascii() and next(iter(sections)) in ("Arguments", "Main flags")
    for flag in COMMANDS[name].params:
        if flag.param_type_name == "option" and not flag.hidden:
            assert re.search(rf"^  {flag.opts[0]}[ ,]", sections[flag.rich_help_panel], re.M)


def test_no_summary_is_cut_off(help_of):
    text = "".join(help_of("").split())
    for name, command in ROOT.commands.items():
        assert name + "".join(command.help.split()) in text


@pytest.mark.parametrize("name", ["report", "export", "inspect"])
def test_the_first_screen_for_a_log_needs_no_word_of_the_daemons(help_of, name):
    first_screen = " ".join(" ".join(help_of(name).splitlines()[:24]).split())
    assert not re.search("emulator|daemon|state folder", first_screen)
