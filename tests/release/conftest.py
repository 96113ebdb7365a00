import pytest

from release.programs import MissingCommit, Program, export


@pytest.fixture(scope="module")
def old_program(release, tmp_path_factory):
    """Or the reason why there is none."""
    try:
        return Program(export(release, tmp_path_factory.mktemp(release)))
    except MissingCommit as reason:
        return reason


@pytest.fixture
def needs_old_program(old_program):
    if isinstance(old_program, MissingCommit):
        pytest.skip(str(old_program))
