"""`python -m ska_elements` is the `ska-elements` command."""

from ska_elements.cli import main

main(prog_name="ska-elements")
