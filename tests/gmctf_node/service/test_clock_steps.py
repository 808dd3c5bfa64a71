"""A running node whose system clock is set, by libfaketime."""

import os
from pathlib import Path
from queue import Queue

import httpx
import pytest
from pynetdicom import AE, evt

from gmctf_node.dimse.sop_classes import COMMITMENT, COMMITMENT_INSTANCE
from tests.safety.sending import encoded, send
from tests.support.dicom_node import peer
from tests.support.dicom_peers import listening, receiver
from tests.support.environment import unavailable, wait_for
from tests.support.instances import cine_mr, item
from tests.support.node import NodeProcess, write_config

STEPS = ("-2h", "+5y", "+0")


def with_clock_from(file):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
    return os.environ | {
        "LD_PRELOAD": str(library or unavailable("libfaketime is not installed")),
        "FAKETIME_TIMESTAMP_FILE": str(file),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",  # as when a real clock is set
        "NO_FAKE_STAT": "1",
    }


def set_clock(file, offset):
    file.with_suffix(".new").write_text(offset)
    file.with_suffix(".new").replace(file)


@pytest.fixture
def scanner():
    """Its port, and the transactions that it has had a report for."""
    reports, entity = Queue(), AE("SCANNER")
    entity.add_supported_context(COMMITMENT, scu_role=False, scp_role=True)

    def on_report(event):
        if event.event_type == 1:
            reports.put(event.event_information.TransactionUID)
        return 0, None

    with listening(entity, [(evt.EVT_N_EVENT_REPORT, on_report)]) as port:
        yield port, reports


def ask_for_commitment(port, dataset, transaction):
    entity = AE("SCANNER")
    entity.add_requested_context(COMMITMENT)
    association = entity.associate("127.0.0.1", port, ae_title="GMCTF")
    reference = item(
        ReferencedSOPClassUID=dataset.SOPClassUID, ReferencedSOPInstanceUID=dataset.SOPInstanceUID
    )
    information = item(TransactionUID=transaction, ReferencedSOPSequence=[reference])
    status, _ = association.send_n_action(information, 1, COMMITMENT, COMMITMENT_INSTANCE)
    association.release()
    assert status.Status == 0


def test_packing_forwarding_and_commitment_go_on(tmp_path, make_archive, scanner):
    clock, (scanner_port, reports) = tmp_path / "clock", scanner
    set_clock(clock, "+0")
    with receiver() as pacs:
        config = write_config(
            tmp_path,
            recompress={"quiet_seconds": 0.5, "workers": 1},
            storage={"decode_workers": 1},
            peers=[peer("RECEIVER", pacs.port), peer("SCANNER", scanner_port)],
            forward=[{"to": "RECEIVER"}],
        )
        with NodeProcess(config, env=with_clock_from(clock)) as node:
            archive = make_archive()
            for number, offset in enumerate(STEPS, start=1):
                before, after = cine_mr(1, 2), cine_mr(1, 2)
                send(node.port, encoded(before))
                set_clock(clock, offset)
                send(node.port, encoded(after))
                ask_for_commitment(node.port, after[0], f"1.2.{number}")
                assert reports.get(timeout=60) == f"1.2.{number}"
                wait_for(lambda n=number: archive.status().previews == 2 * n, "packing", 120)
                wait_for(lambda n=number: len(pacs.data) == 4 * n, "forwarding")
            health = httpx.get(f"http://127.0.0.1:{node.http_port}/health", timeout=60)
    assert (health.status_code, health.json()["scheduler"]) == (200, "ok")
    assert "Traceback" not in node.log
