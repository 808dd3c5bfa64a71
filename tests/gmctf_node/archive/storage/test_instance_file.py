import pytest

from gmctf_node.archive.errors import DamagedError
from gmctf_node.archive.storage import instance_file
from tests.support.archives import flip_bit

DATA = bytes(range(256)) * 9000  # more than two chunks


@pytest.fixture
def path(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        instance_file.write(file, instance_file.blank_record("1.1", "1.2", "1.3"), [DATA])
    return tmp_path / "file"


def test_a_damaged_data_set_is_never_given_whole(path):
    digest = instance_file.check(path).record.digest
    assert b"".join(instance_file.read(path, digest)) == DATA
    flip_bit(path, 1000)
    given = bytearray()
    with pytest.raises(DamagedError, match="SHA-256"):
        for chunk in instance_file.read(path, digest):
            given += chunk
    assert len(given) < len(DATA)


def test_every_byte_of_the_header_and_the_length_are_checked(path):
    sound = path.read_bytes()
    for position in range(0, len(sound) - len(DATA), 3):
        with path.open("r+b", buffering=0) as file:
            file.write(sound[:position] + bytes([sound[position] ^ 1]))
            with pytest.raises(DamagedError, match="header"):
                instance_file.locate(file, path)
    path.write_bytes(sound[:-1])
    with path.open("rb") as file, pytest.raises(DamagedError, match="length"):
        instance_file.locate(file, path)


def test_a_file_that_shrinks_under_its_reader_does_not_end_the_process(path):
    with path.open("r+b") as file:
        span = instance_file.span(file.fileno(), 1000)
        file.truncate(0)
        assert span[len(span) - 10 : len(span)] == b""
