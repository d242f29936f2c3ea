"""`python -m covjax` is the `covjax` command."""

from covjax.cli.main import command

command()
