"""Salted password hashes for [http.users], written scrypt:N:r:p:SALT:KEY (RFC 7914)."""

import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass, replace
from typing import Self

_KEY_BYTES = 32
_MOST_MEMORY = 2**28
_MOST_WORK = 2**22  # N * r * p; more would take seconds for each login
_TEXT = re.compile(
    r"scrypt:([1-9][0-9]{0,6}):([1-9][0-9]?):([1-9][0-9]?):([0-9a-f]{32}):([0-9a-f]{64})"
)


@dataclass(frozen=True, repr=False)
class PasswordHash:
    """Tells whether a password is right without holding it. Slow on purpose."""

    cost: int
    block_size: int
    passes: int
    salt: bytes
    key: bytes

    @classmethod
    def of(cls, password: str) -> Self:
        # Passes buy the time, so that a login takes only 16 MiB.
        salted = cls(2**14, 8, 5, secrets.token_bytes(16), b"")
        return replace(salted, key=salted._key_of(password))

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError, which does not quote `text`: it may be a password."""
        if match := _TEXT.fullmatch(text):
            cost, block_size, passes = map(int, match.groups()[:3])
            is_defined = cost.bit_count() == 1 and 1 < cost < 2 ** (16 * block_size)
            is_affordable = 128 * cost * block_size < _MOST_MEMORY
            if is_defined and is_affordable and cost * block_size * passes <= _MOST_WORK:
                return cls(cost, block_size, passes, *map(bytes.fromhex, match.groups()[3:]))
        raise ValueError("this is not a whole hash from `gmctf-node hash-password`")

    def matches(self, password: str) -> bool:
        return hmac.compare_digest(self._key_of(password), self.key)

    def __str__(self) -> str:
        numbers = f"{self.cost}:{self.block_size}:{self.passes}"
        return f"scrypt:{numbers}:{self.salt.hex()}:{self.key.hex()}"

    def _key_of(self, password: str) -> bytes:
        return hashlib.scrypt(
            password.encode(),
            salt=self.salt,
            n=self.cost,
            r=self.block_size,
            p=self.passes,
            maxmem=2 * _MOST_MEMORY,
            dklen=_KEY_BYTES,
        )
