import pytest

import espjax
from tests.fixtures.runs import brief


@pytest.fixture(scope="session")
def unbroken(lab, tmp_path_factory):
    """A finished run of a tiny MViT, which has dropout and shifts in time."""
    workdir = tmp_path_factory.mktemp("unbroken")
    espjax.train_and_evaluate(brief(lab, "mvit"), workdir)
    return workdir
