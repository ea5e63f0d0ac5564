"""`auvspde keygen`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from auvspde_service.commands.terminal import print_facts
from auvspde_service.protocol.keys import generate


def keygen(
    name: Annotated[Path, Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")],
) -> None:
    """Make a CURVE key pair, for a daemon or a client."""
    public, secret = generate(name)
    print_facts({"public": public, "secret": secret})
