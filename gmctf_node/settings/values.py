"""Kinds of value that several settings share."""

import ipaddress
import os
import re
from datetime import time
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

MEBIBYTE = 2**20
MAX_WORKERS = 1024
_WEEK = 7 * 86400
_ORIGIN = re.compile(
    r"(?P<site>(?P<scheme>https?)://([a-z0-9_.-]+|\[[0-9a-f:.]+\]))(:(?P<port>[0-9]{1,5}))?/?"
)
_HOURS = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)\s*[-\u2013]\s*([01]?\d|2[0-3]):([0-5]\d)")


def _ae_title(value: str) -> str:
    title = value.strip()
    if not re.fullmatch(r"[ -\[\]-~]{1,16}", title):  # PS3.5 table 6.2-1
        raise ValueError("an AE title has 1 to 16 ASCII characters and no backslash")
    return title


def _host(value: str) -> str:
    host = value.strip()
    if host.startswith("[") and host.endswith("]"):  # IPv6, as a URL has it
        host = host[1:-1]
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(r"[\w-]+(\.[\w-]+)*\.?", host) or re.fullmatch(r"[\d.]+", host):
            raise ValueError("expected an IP address or a host name, without a port") from None
    return host


def _host_or_subnet(value: str) -> str:
    if "/" not in value:
        return _host(value)
    try:
        subnet = ipaddress.ip_interface(value.strip())
    except ValueError:
        raise ValueError('expected a subnet such as "10.1.2.0/24"') from None
    if subnet.ip != subnet.network.network_address:
        raise ValueError(f'this is an address within a subnet; did you mean "{subnet.network}"?')
    return str(subnet.network)


def _origin(value: str) -> str:
    """As a browser spells it (RFC 6454 6.2): in lower case, and without the default port."""
    match = _ORIGIN.fullmatch(value.strip().lower())
    if not match or int(match["port"] or 0) > 65535:
        raise ValueError('expected a site such as "https://viewer.example.org", without path or *')
    is_default_port = match["port"] in (None, {"http": "80", "https": "443"}[match["scheme"]])
    return match["site"] if is_default_port else f"{match['site']}:{match['port']}"


def _reduction(value: object) -> object:
    if str(value).strip().lower() not in ("none", "1", "2", "4"):
        raise ValueError('expected "none", 2 or 4')
    return 1 if str(value).strip().lower() == "none" else value


def _typed_path(value: object) -> object:
    if isinstance(value, str):
        if not value or value != value.strip():
            raise ValueError("the path is empty, or has a space at one end")
        if re.match(r"[A-Za-z]:[\\/]|\\\\", value):
            raise ValueError("this is a Windows path")
    return value


def _anchored(path: Path, info: ValidationInfo) -> Path:
    """A relative path counts from the folder of the settings file, if there is one."""
    if re.search(r"[\x00-\x1f\x7f]", str(path)):
        raise ValueError("the path holds a control character")
    base: Path = (info.context or {}).get("base", Path())
    try:
        return (base / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError(f"there is no home directory for {path.parts[0]}") from None


def _hours(value: str) -> str:
    parse_hours(value)
    return value


def parse_hours(value: str) -> tuple[time, time]:
    match = _HOURS.fullmatch(value.strip())
    if not match:
        raise ValueError('expected a span of local time such as "22:00-06:00"')
    start_hour, start_minute, end_hour, end_minute = map(int, match.groups())
    start, end = time(start_hour, start_minute), time(end_hour, end_minute)
    if start == end:
        raise ValueError("the span is empty; leave the setting out to allow all hours")
    return start, end


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


AeTitle = Annotated[str, AfterValidator(_ae_title)]
Days = Annotated[float, Field(ge=0, le=36500)]
Host = Annotated[str, AfterValidator(_host)]
HostOrSubnet = Annotated[str, AfterValidator(_host_or_subnet)]
Hours = Annotated[str, AfterValidator(_hours)]
ListeningPort = Annotated[int, Field(ge=0, le=65535)]  # 0 takes any free port
LocalPath = Annotated[Path, BeforeValidator(_typed_path), AfterValidator(_anchored)]
Origin = Annotated[str, AfterValidator(_origin)]
Reduction = Annotated[int, BeforeValidator(_reduction)]
Seconds = Annotated[float, Field(gt=0, le=_WEEK)]
Delay = Annotated[float, Field(ge=0, le=_WEEK)]
