"""The SOP classes that the node serves, and the operation that each one is for."""

from gmctf_node.dimse.protocol.command import Operation

APPLICATION_CONTEXT = "1.2.840.10008.3.1.1.1"
VERIFICATION = "1.2.840.10008.1.1"
COMMITMENT = "1.2.840.10008.1.20.1"
COMMITMENT_INSTANCE = "1.2.840.10008.1.20.1.1"
PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
PATIENT_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.1.2"
PATIENT_ROOT_GET = "1.2.840.10008.5.1.4.1.2.1.3"
STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"
STUDY_ROOT_GET = "1.2.840.10008.5.1.4.1.2.2.3"

PATIENT_ROOT = frozenset({PATIENT_ROOT_FIND, PATIENT_ROOT_MOVE, PATIENT_ROOT_GET})
SERVICES = {
    VERIFICATION: Operation.C_ECHO,
    COMMITMENT: Operation.N_ACTION,
    PATIENT_ROOT_FIND: Operation.C_FIND,
    PATIENT_ROOT_MOVE: Operation.C_MOVE,
    PATIENT_ROOT_GET: Operation.C_GET,
    STUDY_ROOT_FIND: Operation.C_FIND,
    STUDY_ROOT_MOVE: Operation.C_MOVE,
    STUDY_ROOT_GET: Operation.C_GET,
}


def operation_for(sop_class_uid: str) -> Operation:
    """What may be asked on an accepted context."""
    return SERVICES.get(sop_class_uid, Operation.C_STORE)
