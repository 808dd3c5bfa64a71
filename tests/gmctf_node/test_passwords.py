import hashlib

import pytest

from gmctf_node.passwords import PasswordHash

SALT = "ab" * 16


def test_a_hash_is_salted_scrypt_and_survives_as_text():
    first, second = (str(PasswordHash.of("pä:ss")) for _ in range(2))
    assert first != second
    _, n, r, p, salt, key = first.split(":")
    options = {"n": int(n), "r": int(r), "p": int(p), "salt": bytes.fromhex(salt), "dklen": 32}
    assert hashlib.scrypt("pä:ss".encode(), **options).hex() == key
    assert [PasswordHash.parse(first).matches(each) for each in ("pä:ss", "pä")] == [True, False]


@pytest.mark.parametrize(
    "text",
    [
        "hunter2",
        f"scrypt:16384:8:5:{SALT}:{SALT}",
        f"scrypt:16383:8:5:{SALT}:{SALT * 2}",
        f"scrypt:1:8:5:{SALT}:{SALT * 2}",
        f"scrypt:65536:1:1:{SALT}:{SALT * 2}",
        f"scrypt:1048576:2:1:{SALT}:{SALT * 2}",
        f"scrypt:16384:8:99:{SALT}:{SALT * 2}",
    ],
)
def test_a_hash_that_could_not_be_checked_is_refused_and_not_quoted(text):
    with pytest.raises(ValueError, match="hash-password") as raised:
        PasswordHash.parse(text)
    assert text not in str(raised.value)
