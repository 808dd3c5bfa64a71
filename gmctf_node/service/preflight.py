"""Try what the settings name, without starting a node: folders, ports, certificates and peers."""

import socket
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from gmctf_node import sockets
from gmctf_node.archive.maintenance import readiness
from gmctf_node.archive.storage.lock import is_occupied
from gmctf_node.dimse.client import Proposal
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.sop_classes import VERIFICATION
from gmctf_node.errors import NodeError
from gmctf_node.settings import Peer, Right, Settings
from gmctf_node.settings.model import Dicom, ForwardRule, Http
from gmctf_node.settings.values import is_loopback
from gmctf_node.tls import server_context

ECHO_SECONDS = 10
_PEERS_AT_ONCE = 16


@dataclass(frozen=True)
class Check:
    subject: str
    ok: bool
    detail: str


def check_settings(settings: Settings, *, call_peers: bool = True) -> list[Check]:
    checks = [_run(*trial) for trial in _local_trials(settings)]
    with ThreadPoolExecutor(_PEERS_AT_ONCE) as threads:
        checks += threads.map(partial(_check_peer, settings, call_peers), settings.peers)
    return checks + [Check("forward", True, _describe_rule(rule)) for rule in settings.forward]


def _run(subject: str, trial: Callable[[], str]) -> Check:
    try:
        return Check(subject, True, trial())
    except NodeError as error:
        return Check(subject, False, str(error).removeprefix(f"{subject}: "))


def _local_trials(settings: Settings) -> Iterator[tuple[str, Callable[[], str]]]:
    yield "data_dir", partial(readiness.check_data_directory, settings.data_dir)
    yield "index", partial(readiness.check_index, settings)
    yield "log.audit_file", partial(readiness.check_audit_file, settings.log.audit_file)
    yield "dicom", partial(_try_dicom, settings)
    yield "http", partial(_try_http, settings)


def _try_dicom(settings: Settings) -> str:
    dicom = settings.dicom
    where = _try_listener(settings, dicom, "dicom")
    if is_loopback(dicom.host):
        whom = "any local caller"
    else:
        whom = "listed peers only" if settings.peers else "nobody, as no peer is listed"
    return f"{dicom.ae_title} and {dicom.preview_ae_title} on {where}, for {whom}"


def _try_http(settings: Settings) -> str:
    http, dicom = settings.http, settings.dicom
    if not http.enabled:
        return "off"
    if http.port and (http.host, http.port) == (dicom.host, dicom.port):
        raise NodeError(f"port {http.port} is also dicom.port")
    whom = ", ".join(http.users) or "any local caller"
    return f"{_try_listener(settings, http, 'http')}, for {whom}"


def _try_listener(settings: Settings, listener: Dicom | Http, section: str) -> str:
    where = f"{listener.host} port {listener.port}"
    if listener.tls:
        server_context(listener.tls, section)
        where += " with TLS and client certificates" if listener.tls.ca else " with TLS"
    if is_occupied(settings.data_dir):  # by a node that may well hold the port
        return f"{where} (not tried while the archive is in use)"
    sockets.listen(listener.host, listener.port, section).close()
    return where


def _check_peer(settings: Settings, call: bool, peer: Peer) -> Check:
    rights = ", ".join(right for right in Right if right in peer.rights) or "no rights"
    port = f" port {peer.port}" if peer.port else ""
    listed = f"{peer.host}{port}{' with TLS' if peer.tls else ''} ({rights})"
    subject = f"peer {peer.ae_title}"
    if not call:
        return Check(subject, True, listed)
    check = _run(subject, partial(_echo if peer.port else _look_up, settings, peer))
    return Check(subject, check.ok, f"{listed}: {check.detail}")


def _echo(settings: Settings, peer: Peer) -> str:
    seconds = min(settings.dicom.timeout_seconds, ECHO_SECONDS)
    impatient = settings.dicom.model_copy(update={"timeout_seconds": seconds})
    peers = Peers(settings.model_copy(update={"dicom": impatient}))
    with peers.connect(peer, [Proposal(VERIFICATION)]) as client:
        client.echo()
    return "answers C-ECHO"


def _look_up(_: Settings, peer: Peer) -> str:
    try:
        socket.getaddrinfo(peer.host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise NodeError(f"the name cannot be looked up: {sockets.describe(error)}") from None
    return "has no port, so it is never called"


def _describe_rule(rule: ForwardRule) -> str:
    what = ", ".join(rule.modalities) or "everything"
    return f"{what} from {', '.join(rule.senders) or 'anyone'} goes to {rule.to}"
