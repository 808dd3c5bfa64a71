"""Kill a busy node or one of its workers at random moments. Too long for CI at full length:

    python -m tests.safety.random_kills [KILLS] [SEED]

A sender stores cine series, shuffled and never resending what was acknowledged, as fast as the node
packs and repacks them. Each restart is followed by a comparison of all that was
acknowledged since the last one, and the end by a comparison of everything.
"""

import contextlib
import itertools
import random
import sys
import tempfile
import threading
from collections import Counter
from pathlib import Path

import psutil

from gmctf_node.archive.archive import Archive
from gmctf_node.dimse.errors import LinkError
from gmctf_node.settings import load_settings
from tests.safety.checks import assert_sound
from tests.safety.sending import encoded, retrieve, send
from tests.support.environment import wait_for
from tests.support.instances import cine_mr
from tests.support.node import NodeProcess, write_config

LONGEST_LIFE_SECONDS = 4
LARGEST_BACKLOG = 100  # or the kills would seldom find a node that has got to packing


class Scanner:
    def __init__(self, seed):
        self.sent, self.acknowledged, self.unchecked = {}, set(), {}
        self._random, self._seeds, self._pending = random.Random(seed), itertools.count(), {}

    def run(self, node):
        def may_send():
            waiting = len(list((node.data_dir / "spool").iterdir()))
            return waiting < LARGEST_BACKLOG or node.process.returncode is not None

        with contextlib.suppress(LinkError):
            while wait_for(may_send, "packing to catch up", 600):
                self._pending = self._pending or self._next_study()
                try:
                    send(node.port, self._pending, self.acknowledged)
                finally:
                    self._pending = {
                        uid: data
                        for uid, data in self._pending.items()
                        if uid not in self.acknowledged
                    }

    def check(self, port):
        for study, uids in list(self.unchecked.items()):
            received = retrieve(port, study)
            assert received.keys() >= uids & self.acknowledged, f"study {study} lost an instance"
            assert all(data == self.sent[uid] for uid, data in received.items())
            if uids <= self.acknowledged:
                del self.unchecked[study]

    def _next_study(self):
        datasets = cine_mr(slices=2, phases=8, size=48, seed=next(self._seeds))
        self._random.shuffle(datasets)
        instances = encoded(datasets)
        self.sent |= instances
        self.unchecked[datasets[0].StudyInstanceUID] = set(instances)
        return instances


def kill_at_random(folder, kills, seed, report=lambda tally: None):
    chance, scanner, tally = random.Random(seed), Scanner(seed), Counter()
    config = write_config(
        folder,
        recompress={"quiet_seconds": 0},
        storage={"decode_workers": 1},
        http={"enabled": False},
    )
    while tally["node"] + tally["worker"] < kills:
        node = NodeProcess(config)
        try:
            scanner.check(node.port)
            sender = threading.Thread(target=scanner.run, args=[node])
            sender.start()
            while True:
                sender.join(chance.uniform(0, LONGEST_LIFE_SECONDS))  # the random moment
                workers = psutil.Process(node.process.pid).children()
                if chance.random() < 0.6 or not workers:
                    break
                with contextlib.suppress(psutil.NoSuchProcess):
                    chance.choice(workers).kill()
                    tally["worker"] += 1
        finally:
            node.kill()
        tally["node"] += 1
        for place, name in (("spool", "in mid-store"), ("packs", "in mid-pack")):
            tally[name] += any((node.data_dir / place).glob("*.tmp"))
        sender.join()
        tally["acknowledged"] = len(scanner.acknowledged)
        report(tally)
    with Archive(load_settings(config)) as archive:
        tally["waiting at the end"] = archive.status().waiting
        archive.recover()
        assert archive.packer.pack_all().failures == []
        assert_sound(archive, scanner.sent, scanner.acknowledged)
    return tally


if __name__ == "__main__":
    count, seed = [*map(int, sys.argv[1:]), *[200, 0][len(sys.argv) - 1 :]]
    with tempfile.TemporaryDirectory() as scratch:
        result = kill_at_random(Path(scratch), count, seed, lambda tally: print(dict(tally)))
    print(f"Nothing lost, altered or orphaned: {dict(result)}")
