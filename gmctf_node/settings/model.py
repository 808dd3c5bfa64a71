"""The settings and their defaults. config/gmctf-node.toml explains each one."""

import os
from enum import StrEnum
from pathlib import Path
from typing import Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    field_validator,
    model_validator,
)

from gmctf_node.passwords import PasswordHash
from gmctf_node.settings.values import (
    MAX_WORKERS,
    AeTitle,
    Days,
    Delay,
    Host,
    HostOrSubnet,
    Hours,
    ListeningPort,
    LocalPath,
    Origin,
    Reduction,
    Seconds,
    is_loopback,
    usable_cores,
)

Profile = Literal["archive", "paper"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, allow_inf_nan=False
    )


class Right(StrEnum):
    STORE = "store"
    FIND = "find"
    RETRIEVE = "retrieve"
    PREVIEWS = "previews"  # find and retrieve, but only previews and quick looks


class Tls(Section):
    certificate: LocalPath
    key: LocalPath
    ca: LocalPath | None = None  # when set, the other side must show a certificate signed by it


class Dicom(Section):
    host: Host = "127.0.0.1"
    port: ListeningPort = 11112
    ae_title: AeTitle = "GMCTF"
    preview_ae_title: AeTitle = "GMCTF_PREVIEW"
    quick_ae_title: AeTitle = "GMCTF_QUICK"
    timeout_seconds: Seconds = 60
    idle_seconds: Seconds = 600
    tls: Tls | None = None

    @model_validator(mode="after")
    def _titles_differ(self) -> Self:
        if self.ae_title == self.preview_ae_title:
            raise ValueError("ae_title and preview_ae_title must differ")
        # Left at its default it may collide, and then gives way: older files never chose it.
        is_taken = self.quick_ae_title in (self.ae_title, self.preview_ae_title)
        if is_taken and "quick_ae_title" in self.model_fields_set:
            raise ValueError("quick_ae_title must differ from ae_title and preview_ae_title")
        return self


class Quick(Section):
    reduction: Reduction = 2
    tolerance: int | None = Field(default=None, ge=0, le=255)  # None: from the preview's bound


class User(Section):
    """Someone who may use the page and DICOMweb. A bare password stands for one with all rights."""

    password: SecretStr | None = None
    password_hash: SecretStr | None = None
    rights: frozenset[Right] = frozenset(Right)

    @model_validator(mode="before")
    @classmethod
    def _from_bare_password(cls, value: object) -> object:
        return value if isinstance(value, dict | User) else {"password": value}

    @field_validator("password_hash")
    @classmethod
    def _is_a_hash(cls, value: SecretStr | None) -> SecretStr | None:
        if value is not None:
            PasswordHash.parse(value.get_secret_value())
        return value

    @model_validator(mode="after")
    def _has_one_secret(self) -> Self:
        if (self.password is None) == (self.password_hash is None):
            raise ValueError("give either password or password_hash")
        if not (self.password or self.password_hash):
            raise ValueError("a password in [http.users] is empty")
        return self


class Http(Section):
    enabled: bool = True
    host: Host = "127.0.0.1"
    port: ListeningPort = 8112
    users: dict[str, User] = {}
    host_names: tuple[Host, ...] = ()
    allowed_origins: tuple[Origin, ...] = ()
    tls: Tls | None = None

    @model_validator(mode="after")
    def _guarded_beyond_loopback(self) -> Self:
        if self.enabled and not self.users and not is_loopback(self.host):
            raise ValueError(f"listening on {self.host} needs credentials in [http.users]")
        return self


class Recompress(Section):
    quiet_seconds: Delay = 30
    profile: Profile = "archive"
    workers: NonNegativeInt = Field(default_factory=usable_cores, le=MAX_WORKERS)  # 0: none
    unpack_compressed: bool = False
    move_after_days: Days | None = None
    move_to_profile: Profile = "archive"
    lease_seconds: Seconds = 60


class Jobs(Section):
    hours: Hours | None = None
    scrub_days: Days = 30  # 0: no scrubbing
    scrub_mib_per_second: PositiveFloat = 5


class Storage(Section):
    database_url: SecretStr | None = None
    serve_duplicate: Literal["first", "latest"] = "first"
    min_free_mib: NonNegativeInt = 200
    cache_mib: PositiveInt = 128
    decode_workers: PositiveInt = Field(
        default_factory=lambda: min(usable_cores(), 4), le=MAX_WORKERS
    )


class Limits(Section):
    object_mib: PositiveInt = 4096
    inflated_mib: PositiveInt = 2048
    pdu_kib: int = Field(default=1024, ge=4, le=16384)
    nesting: int = Field(default=64, ge=1, le=128)
    associations: PositiveInt = 128
    query_results: int = Field(default=100_000, ge=1, le=10**9)


def _default_audit_file() -> Path:
    if systemd_logs := os.environ.get("LOGS_DIRECTORY"):
        return Path(systemd_logs.split(":")[0]) / "audit.jsonl"
    state = os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser()
    return Path(state) / "gmctf-node" / "audit.jsonl"


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    audit_file: LocalPath = Field(default_factory=_default_audit_file)


class Peer(Section):
    ae_title: AeTitle
    host: HostOrSubnet
    port: int | None = Field(default=None, ge=1, le=65535)  # None: it only ever calls us
    rights: frozenset[Right] = frozenset({Right.STORE, Right.FIND, Right.RETRIEVE})
    tls: bool = False

    @model_validator(mode="after")
    def _can_be_called(self) -> Self:
        if self.port and "/" in self.host:
            raise ValueError("a subnet cannot be called; leave out port, or name one host")
        return self


class ForwardRule(Section):
    to: AeTitle
    senders: tuple[str, ...] = ()  # empty: from anyone
    modalities: tuple[str, ...] = ()  # empty: of any modality


class Settings(Section):
    data_dir: LocalPath = Path("gmctf-data")
    stop_seconds: Seconds = 20
    dicom: Dicom = Field(default_factory=Dicom)
    http: Http = Field(default_factory=Http)
    quick: Quick = Field(default_factory=Quick)
    recompress: Recompress = Field(default_factory=Recompress)
    jobs: Jobs = Field(default_factory=Jobs)
    storage: Storage = Field(default_factory=Storage)
    limits: Limits = Field(default_factory=Limits)
    log: Log = Field(default_factory=Log)
    peers: tuple[Peer, ...] = ()
    forward: tuple[ForwardRule, ...] = ()

    @model_validator(mode="after")
    def _destinations_are_clear(self) -> Self:
        destinations = [peer.ae_title for peer in self.peers if peer.port]
        for title in destinations:
            if destinations.count(title) > 1:
                raise ValueError(f"two peers with a port share the AE title {title}")
        for rule in self.forward:
            if rule.to not in destinations:
                raise ValueError(f"forward.to: {rule.to} is not a listed peer with a port")
        return self
