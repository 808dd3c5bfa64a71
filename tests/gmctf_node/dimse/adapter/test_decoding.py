"""Odd and damaged association requests, at a node's socket."""

import socket
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pynetdicom.pdu import A_ASSOCIATE_AC

from tests.support.dicom_peers import (
    ABORT,
    ACCEPT,
    ECHO,
    EXPLICIT,
    FIND,
    GET,
    IMPLICIT,
    MR,
    REJECT,
    Raw,
    context,
    keys,
    part,
    pdu,
    request,
    role,
)
from tests.support.instances import cine_mr

VERIFY = context(1, ECHO, IMPLICIT)
LIMIT = part(0x51, (1024).to_bytes(4))
OVERRUN = b"\x52\0\xff\xff1.2"


def with_user_information(item, *contexts):
    whole = request(*contexts)
    return pdu(1, whole[6 : whole.rindex(b"\x50\0\0")] + item)


def test_padding_and_unknown_items_are_passed_over(node):
    padded = context(1, f"{MR}\0\0", f"{EXPLICIT} ")
    odd = [part(0x5F, "new"), part(0x55, "caf\xe9"), part(0x58, "?"), part(0x54, "x"), role(MR)]
    with Raw(node.port) as raw:
        assert raw.associate(part(0x77, "?"), padded, user=odd, version=3) == {1: EXPLICIT}
    assert raw.acceptance.user_information.role_selection[MR].scp_role == 1


@pytest.mark.parametrize(
    ("title", "logged"), [("", ""), ("A\0\0", "A"), ("A\nB\x1b\xe9\\", r"A\nB\x1b\xe9\\")]
)
def test_any_calling_title_is_served_and_cannot_forge_a_log_line(node, title, logged):
    with Raw(node.port) as raw:
        raw.associate(context(1, FIND, IMPLICIT), calling=title)
        raw.ask(FIND, keys())
        assert raw.message()[0].Status == 0
    assert node.audit()[0]["who"] == logged


@pytest.mark.parametrize(
    "item", [b"\x50\0\xff\xff" + LIMIT + role(MR), part(0x50, LIMIT, role(MR), OVERRUN)]
)
def test_the_peers_limit_holds_although_its_user_information_overruns(node, item):
    (image,) = cine_mr(1, 1, 64)
    sent = node.add([image])
    with Raw(node.port) as raw:
        raw.send(with_user_information(item, context(1, GET, IMPLICIT), context(3, MR, EXPLICIT)))
        assert raw.read_pdu()[0] == ACCEPT
        raw.ask(GET, keys(StudyInstanceUID=image.StudyInstanceUID))
        while not (data := raw.message()[1]):
            pass
    assert (data, max(raw.pdu_lengths)) == (sent[image.SOPInstanceUID], 1024)


@pytest.mark.parametrize(
    "item",
    [
        part(0x50, OVERRUN, LIMIT),
        part(0x50, part(0x51, "\4\0")),
        b"\x20\0\xff\xff\3\0\0\0" + part(0x50, LIMIT),
    ],
)
def test_a_limit_that_damage_hides_is_not_taken_for_no_limit(node, caplog, item):
    with Raw(node.port) as raw:
        raw.send(with_user_information(item, VERIFY))
        assert raw.read_pdu()[0] == ABORT
    assert "length limit is unreadable" in caplog.text


@settings(
    derandomize=True, max_examples=300, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=6), st.integers(0, 60)
)
def test_a_damaged_request_is_refused_or_gets_a_well_formed_answer(node, changes, cut):
    extended = part(0x56, len(FIND).to_bytes(2), FIND, b"\1\0")
    offer = context(1, MR, EXPLICIT, IMPLICIT), context(3, FIND, IMPLICIT)
    body = bytearray(request(*offer, user=[role(MR), extended])[6:])
    for position, value in changes:
        body[position % len(body)] = value
    with Raw(node.port) as raw:
        raw.send(pdu(1, bytes(body[: len(body) - cut])))
        kind, answer = raw.read_pdu()
        with suppress(OSError):
            raw.socket.shutdown(socket.SHUT_RDWR)
    assert kind in (ACCEPT, REJECT, ABORT)
    if kind == ACCEPT:
        A_ASSOCIATE_AC().decode(pdu(kind, answer))
