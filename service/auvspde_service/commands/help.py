"""Help in plain text, with flags and commands under headings that say what they are for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from typer import Option
from typer.core import TyperCommand, TyperGroup


@dataclass(frozen=True)
class Group:
    """A heading in the help. Calling it declares a flag under that heading."""

    title: str

    def __call__(self, text: str, metavar: str | None = None, names: str = "", **more: Any) -> Any:
        """Long `names` after the first are old ones: they work, but the help leaves them out."""
        return Option(
            *names.split(), help=text, metavar=metavar, rich_help_panel=self.title, **more
        )


main = Group("Main flags")


class Command(TyperCommand):
    """Lists the arguments and the main flags, then the other groups in the signature's order."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.params if each.param_type_name == "argument")
        return [*(each.metavar or "" for each in arguments), "[FLAGS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = [_row(each, ctx) for each in self.params if not getattr(each, "hidden", False)]
        _write_sections(formatter, rows, first=("Arguments", main.title))


class Commands(TyperGroup):
    """Lists each command's whole summary."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        rows = [
            (getattr(each, "rich_help_panel", None) or "Commands", name, each.help or "")
            for name, each in self.commands.items()
        ]
        _write_sections(formatter, rows)


def _row(parameter: Any, context: Any) -> tuple[str, str, str]:
    if parameter.param_type_name == "argument":
        return "Arguments", parameter.metavar, parameter.help
    label, text, default = parameter.get_help_record(context)[0], parameter.help, parameter.default
    for old_name in [name for name in parameter.opts if name.startswith("--")][1:]:
        label = label.replace(f", {old_name}", "")
    if parameter.required:
        text += " Required."
    elif default is not None and not parameter.is_flag:
        text += f" Default: {str(default).removesuffix('.0')}."
    return parameter.rich_help_panel, label, text


def _write_sections(
    formatter: Any, rows: list[tuple[str, str, str]], first: Iterable[str] = ()
) -> None:
    sections: dict[str, list[tuple[str, str]]] = {title: [] for title in first}
    for title, label, text in rows:
        sections.setdefault(title, []).append((label, text))
    for title, section in sections.items():
        if section:
            with formatter.section(title):
                formatter.write_dl(section, col_max=24)
