"""`python -m hpcqc` is the `hpcqc` command."""

from hpcqc.commands.cli.main import main

main()
