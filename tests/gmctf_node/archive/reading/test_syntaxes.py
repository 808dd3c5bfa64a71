import pytest
from pydicom import uid

from gmctf_node.archive.errors import ConversionError
from gmctf_node.archive.reading.syntaxes import SyntaxRefusedError, why_undeliverable
from tests.support.archives import all_instances, read, store, store_bytes
from tests.support.instances import cine_mr, encode, report
from transfer_syntax.dataset.encoding import PHILIPS_EXPLICIT

UNKNOWN = "1.2.752.24.3.7.7"


@pytest.fixture
def database_url():
    """Nothing here depends on the kind of index."""


def test_a_private_syntax_is_kept_and_converted_only_if_it_is_known(archive):
    known, unknown = cine_mr(1, 2)
    sent = store(archive, [known], PHILIPS_EXPLICIT) | store(archive, [unknown], UNKNOWN)
    archive.packer.pack_all()
    held = {each.transfer_syntax_uid: each for each in all_instances(archive)}
    assert read(archive, list(held.values())) == sent
    (converted,) = read(archive, [held[PHILIPS_EXPLICIT]], uid.ImplicitVRLittleEndian).values()
    assert converted == encode(known, uid.ImplicitVRLittleEndian)
    with pytest.raises(ConversionError, match=f"no decoder for {UNKNOWN}"):
        read(archive, [held[UNKNOWN]], uid.ExplicitVRLittleEndian)
    assert f"no decoder for {UNKNOWN}" in why_undeliverable(UNKNOWN)


@pytest.mark.parametrize(
    ("syntax", "cause"),
    [
        (uid.JPIPHTJ2KReferenced, "no pixels"),
        ("1.2.840.10008.1.2.7.1", "no pixels"),
        ("1.x", "UID"),
    ],
)
def test_a_syntax_that_leaves_nothing_to_keep_is_refused(archive, syntax, cause):
    dataset = report()
    with pytest.raises(SyntaxRefusedError, match=cause):
        store_bytes(archive, dataset, encode(dataset), syntax)
