import pytest

from design import Trial
from tests.design.helpers import protocol


@pytest.fixture
def trial():
    with Trial.create("trial.db", protocol(), seed=1) as created:
        yield created
