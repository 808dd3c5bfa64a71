import pytest

from gmctf_node.passwords import PasswordHash
from tests.support.node import run


def test_the_hash_of_a_piped_password():
    printed = run("hash-password", input=" pä:ss \n").stdout
    assert PasswordHash.parse(printed.rstrip()).matches(" pä:ss ")


@pytest.mark.parametrize("typed", ["\n", "one\ntwo\n"])
def test_anything_but_one_line_is_refused(typed):
    result = run("hash-password", input=typed, check=False)
    assert (result.returncode, result.stdout, "on one line" in result.stderr) == (1, "", True)
