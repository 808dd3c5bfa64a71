"""Pickled messages between the node and one of its workers, over a private socket pair.

Arrays travel beside the pickle, so neither side copies them.
"""

import mmap
import pickle
import socket
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

_COUNT = struct.Struct("<Q")
_OWN_MAPPING_SIZE = 2**20
_MAPPING_FLAGS = mmap.MAP_PRIVATE | getattr(mmap, "MAP_POPULATE", 0)  # spares a fault for each page


def send(connection: socket.socket, message: object) -> None:
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
    parts = [memoryview(pickled), *(array.raw() for array in arrays)]
    connection.sendall(b"".join(map(_COUNT.pack, [len(parts), *map(len, parts)])))
    for part in parts:
        connection.sendall(part)


def receive(connection: socket.socket) -> Callable[[], Any]:
    """Gives the next message once it is called. Unpickling can fail, and the channel goes on."""
    (count,) = _COUNT.unpack(_exactly(connection, _COUNT.size))
    sizes = _COUNT.iter_unpack(_exactly(connection, count * _COUNT.size))
    pickled, *arrays = (_exactly(connection, size) for (size,) in sizes)
    return partial(pickle.loads, pickled, buffers=arrays)


def _exactly(connection: socket.socket, length: int) -> memoryview:
    # Unlike the heap, a mapping goes back to the system as soon as the cache drops it.
    is_large = length >= _OWN_MAPPING_SIZE
    data = rest = memoryview(
        mmap.mmap(-1, length, _MAPPING_FLAGS) if is_large else bytearray(length)
    )
    while rest:
        if not (count := connection.recv_into(rest, len(rest), socket.MSG_WAITALL)):
            raise EOFError
        rest = rest[count:]
    return data
