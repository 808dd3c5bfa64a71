"""What this process has done since it started, for Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Histogram

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.received = self._counter("instances_received", "Instances sent to the node", "outcome")
        self.received_bytes = self._counter("received_bytes", "Bytes of the objects accepted")
        self.packed = self._counter("instances_packed", "Instances moved out of the spool")
        self.scrubbed = self._counter("files_scrubbed", "Files read by the scrubber", "result")
        self.seconds = Histogram(
            "gmctf_operation_seconds",
            "Time to store one object, answer one query or finish one retrieve",
            ["operation"],
            buckets=_SECONDS,
            registry=self.registry,
        )

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"gmctf_{name}", meaning, labels, registry=self.registry)
