"""``python -m haltrial`` is the same as ``haltrial``."""

from haltrial.cli.app import main

main()
