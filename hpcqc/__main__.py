"""`python -m hpcqc` is the `hpcqc` command."""

from hpcqc.cli.main import main

main()
