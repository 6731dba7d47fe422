"""``python -m design.cli`` is the same as ``haltrial``."""

from design.cli.app import main

main()
