"""docs/conformance.md against the code."""

import re
from pathlib import Path

from pydicom.uid import RLELossless

from gmctf_node.archive.index.attributes import keywords_at
from gmctf_node.archive.index.outbox import RETRY_SECONDS
from gmctf_node.archive.model import Level
from gmctf_node.archive.reading import staging
from gmctf_node.archive.reading.syntaxes import deliverable
from gmctf_node.dimse import contexts, server, sop_classes
from gmctf_node.dimse.adapter import provider
from gmctf_node.dimse.protocol import channel, identifier, requestor
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services import commitment
from gmctf_node.layered import SEGMENTS_SOP_CLASS_UID
from gmctf_node.settings import Settings
from transfer_syntax import uids

STATEMENT = (Path(__file__).parents[3] / "docs" / "conformance.md").read_text()
UID = r"\b[12](?:\.\d+){2,}"


def section(title):
    return re.search(rf"^#+ [\d.]+ {title}\n(.*?)(?=^#|\Z)", STATEMENT, re.M | re.S)[1]


def rows(title):
    """The cells of the section's tables, without their heads."""
    text = re.sub(r"^\|.*\n\|---.*\n", "", section(title), flags=re.M)
    lines = [line for line in text.splitlines() if line.startswith("|")]
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines]


def test_the_services():
    assert set(re.findall(UID, section("Overview"))) == {
        *sop_classes.SERVICES,
        uids.PACK_SOP_CLASS_UID,
        SEGMENTS_SOP_CLASS_UID,
    }
    assert uids.IMPLEMENTATION_CLASS_UID in section("Associations")
    assert uids.IMPLEMENTATION_VERSION_NAME in section("Associations")
    private = re.findall(UID, section("Private SOP classes and transfer syntaxes"))
    assert private == list(uids.PACK_TRANSFER_SYNTAXES.values())


def test_the_transfer_syntaxes_in_order():
    listed = []
    for _, _, cell in rows("Transfer syntaxes"):
        listed += [f"1.2.840.10008.1.2{end}" for end in re.findall(r"…([\d.]*\d|)", cell)]
    ranked = [*contexts.UNCOMPRESSED, *contexts.LOSSLESS]
    assert listed[: len(ranked)] == ranked
    assert sorted(listed) == sorted(contexts.STORABLE)


def test_the_conversions_in_order():
    assert re.findall(UID, section("Choice of transfer syntax")) == list(
        deliverable(RLELossless)[1:]
    )


def test_the_query_keys():
    above = set()
    for level, (name, cell) in zip(Level, rows("Keys"), strict=True):
        assert (name, set(cell.split(", "))) == (level.name, set(keywords_at(level)) - above)
        above = set(keywords_at(level))


def test_the_statuses():
    assert {int(row[0], 16) for row in rows("Statuses")} == set(Status)
    reasons = {int(row[0], 16) for row in rows("Storage commitment")}
    assert reasons == set(commitment.FAILURE_REASONS.values())
    assert ", ".join(map(str, RETRY_SECONDS[:-1])) in section("Storage commitment")


def test_the_character_sets():
    written = dict(rows("Character sets"))["Read and written"]
    assert set(written.split(", ")) == identifier.WRITABLE_CHARACTER_SETS.keys()


def test_the_limits():
    defaults = Settings().model_dump()
    settings = {f"limits.{name}": value for name, value in defaults["limits"].items()}
    settings |= {f"dicom.{n}": v for n, v in defaults["dicom"].items() if n.endswith("_seconds")}
    fixed = {
        "Association PDU": provider.MAX_NEGOTIATION_BYTES / 2**10,
        "Command set": channel.MAX_COMMAND_BYTES / 2**10,
        "Query or retrieve identifier": identifier.MAX_QUERY_BYTES / 2**20,
        "Commitment request": identifier.MAX_IDENTIFIER_BYTES / 2**20,
        "Elements in a commitment request": identifier.MAX_IDENTIFIER_ELEMENTS,
        "Nesting in an identifier": identifier.MAX_IDENTIFIER_NESTING,
        "Unreported instances on one association": commitment.MAX_UNREPORTED_INSTANCES,
        "Connections not yet associated": server.MAX_NEGOTIATING,
        "Connecting to a peer": requestor.CONNECT_SECONDS,
    }
    stated = {
        setting or what: int(value.split()[0].replace(",", ""))
        for what, value, setting, _ in rows("Limits")
    }
    assert stated == settings | fixed
    assert f"{staging.MAX_BUFFERED_BYTES // 2**20} MiB" in section("Sub-operations")
