from concurrent.futures import ThreadPoolExecutor

import pytest

from gmctf_node.archive.packing.packer import Packer


class ThreadWorkers(ThreadPoolExecutor):
    """A worker pool in this process, so that a test can put faults into what the tasks call."""

    size, is_closed = 2, False

    def run(self, function, *arguments):
        return self.submit(function, *arguments).result()


@pytest.fixture
def packer_here():
    """Makes an archive's packer with such workers."""
    with ThreadWorkers(ThreadWorkers.size) as workers:
        yield lambda archive: Packer(archive.context, workers)
