"""Try what the settings name, without starting a node: folders, ports, codecs and peers."""

import socket
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial

from gmctf_node import sockets
from gmctf_node.archive.maintenance import readiness
from gmctf_node.archive.storage.lock import is_occupied
from gmctf_node.archive.workers.pool import WorkerPool
from gmctf_node.dimse.client import Proposal
from gmctf_node.dimse.peers import Peers
from gmctf_node.dimse.sop_classes import VERIFICATION
from gmctf_node.errors import NodeError
from gmctf_node.service.codecs import CODECS, loading_fault
from gmctf_node.settings import Peer, Right, Settings
from gmctf_node.settings.model import Dicom, ForwardRule, Http
from gmctf_node.settings.values import is_loopback
from gmctf_node.tls import server_context

ECHO_SECONDS = 10
_PEERS_AT_ONCE = 16
_PRIVILEGED_PORTS = range(1, 1024)


@dataclass(frozen=True)
class Check:
    """One line of `check-config`."""

    subject: str
    ok: bool
    detail: str
    warning: bool = False
    """The node would run, but probably not as meant."""

    @property
    def verdict(self) -> str:
        return "FAILED" if not self.ok else "WARNING" if self.warning else "ok"


def check_settings(settings: Settings, *, call_peers: bool = True) -> list[Check]:
    checks = [_run(*trial) for trial in _local_trials(settings)]
    with ThreadPoolExecutor(_PEERS_AT_ONCE) as threads:
        checks += threads.map(partial(_check_peer, settings, call_peers), settings.peers)
    checks += [Check("forward", True, _describe_rule(rule)) for rule in settings.forward]
    return checks + [
        Check(subject, True, text, warning=True) for subject, text in _doubts(settings)
    ]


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
    yield "codecs", _try_codecs


def _try_codecs() -> str:
    with closing(WorkerPool(1)) as worker:
        if fault := loading_fault(worker):
            raise NodeError(fault)
    return ", ".join(CODECS)


def _try_dicom(settings: Settings) -> str:
    dicom = settings.dicom
    where = _try_listener(settings, dicom, "dicom")
    if is_loopback(dicom.host):
        whom = "any local caller"
    else:
        whom = "listed peers only" if settings.peers else "nobody, as no peer is listed"
    *titles, last = dict.fromkeys([dicom.ae_title, dicom.preview_ae_title, dicom.quick_ae_title])
    return f"{', '.join(titles)} and {last} on {where}, for {whom}"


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
    try:
        sockets.listen(listener.host, listener.port, section).close()
    except NodeError as error:
        if listener.port not in _PRIVILEGED_PORTS or not isinstance(
            error.__context__, PermissionError
        ):
            raise
        return (
            f"{where} (not tried: binding it takes CAP_NET_BIND_SERVICE, which the unit can have)"
        )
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
    if "/" in peer.host:
        return "may call from anywhere in this subnet"
    try:
        socket.getaddrinfo(peer.host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise NodeError(f"the name cannot be looked up: {sockets.describe(error)}") from None
    return "has no port, so it is never called"


def _describe_rule(rule: ForwardRule) -> str:
    what = ", ".join(rule.modalities) or "everything"
    return f"{what} from {', '.join(rule.senders) or 'anyone'} goes to {rule.to}"


def _doubts(settings: Settings) -> Iterator[tuple[str, str]]:
    dicom = settings.dicom
    if dicom.quick_ae_title in (dicom.ae_title, dicom.preview_ae_title):
        yield (
            "dicom",
            f"{dicom.quick_ae_title} is taken, so set quick_ae_title to serve quick looks",
        )
    senders = {peer.ae_title for peer in settings.peers} | set(settings.http.users)
    for rule in settings.forward:
        for sender in rule.senders:
            if sender not in senders:
                yield "forward", _unknown(rule, "no listed peer or web user", sender, senders)
        for modality in rule.modalities:
            if modality not in (modalities := _modalities()):
                yield (
                    "forward",
                    _unknown(rule, "no modality that DICOM defines", modality, modalities),
                )


def _unknown(rule: ForwardRule, what: str, name: str, known: Collection[str]) -> str:
    by_upper_case = {each.upper(): each for each in known}
    similar = get_close_matches(name.upper(), by_upper_case, n=1)
    hint = f"; did you mean {by_upper_case[similar[0]]!r}?" if similar else ""
    return f"the rule for {rule.to} names {name!r}, which is {what}{hint}"


def _modalities() -> set[str]:
    """PS3.16 CID 33."""
    from pydicom.sr.codedict import codes  # its tables take a second to load

    return {code.value for code in codes.cid33.concepts.values()}
