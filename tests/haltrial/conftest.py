import json
import shlex
from typing import NamedTuple

import pytest

from haltrial.cli.app import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def haltrial(capsys):
    def run(command):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(command))
        return Ran(stopped.value.code, *capsys.readouterr())

    return run
