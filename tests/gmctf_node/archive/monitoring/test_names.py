import pytest

from gmctf_node.archive.monitoring.names import clearly_differ


@pytest.fixture
def database_url():
    """No index is needed."""


@pytest.mark.parametrize(
    ("first", "second", "differ"),
    [
        ("Doe^John", "Doe^Jane", True),
        ("Doe^John", "Smith^John", True),
        ("Miller^Anna", "Wilson^Peter", True),
        ("Lee^Ann", "Leeson^Andrew", True),
        ("=山田^太郎", "=鈴木^花子", True),
        ("Иванов^Иван", "Петров^Пётр", True),
        ("Doe^John", "DOE^JOHN^^^", False),
        ("Doe^John", "John Doe", False),
        ("Doe^John", "Doe^J.", False),
        ("Doe^John", "Doe", False),
        ("Doe^John^^Dr", "Doe^Jon^Paul^Mr", False),
        ("Müller^Jörg", "MUELLER^JOERG", False),
        ("Meier-Schulz^Eva", "Mayer^Eva", False),
        ("O'Neil^Mary Ann", "ONEIL^MARYANN", False),
        ("Yamada^Tarou=山田^太郎", "=山田^太郎", False),
        ("Doe^John", "^", False),
    ],
)
def test_spellings_of_one_name_do_not_differ_clearly(first, second, differ):
    assert clearly_differ(first, second) == clearly_differ(second, first) == differ
