import json
import os

import httpx
import pytest

from gmctf_node.errors import NodeError
from gmctf_node.service.codecs import CodecWatch
from tests.support.environment import wait_for
from tests.support.node import NodeProcess, run, write_config


def shadowing(folder, **modules):
    """A PYTHONPATH under which these modules have that source."""
    folder.mkdir()
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    return os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])


def test_check_config_and_health_name_a_codec_that_cannot_load(tmp_path):
    path = shadowing(tmp_path / "broken", glymur="import packaging_that_is_gone")
    config, environment = write_config(tmp_path), os.environ | {"PYTHONPATH": path}
    result = run("check-config", "--config", config, "--json", check=False, env=environment)
    (failed,) = (each for each in json.loads(result.stdout)["checks"] if not each["ok"])
    cause = "paper profile cannot load (No module named 'packaging_that_is_gone')"
    assert (result.returncode, failed["detail"]) == (1, cause)
    with NodeProcess(config, env=environment) as node:
        url = f"http://127.0.0.1:{node.http_port}/health"
        wait_for(lambda: httpx.get(url, timeout=60).status_code == 503, "/health to fail")
        assert httpx.get(url, timeout=60).json()["codecs"] == "failing"
    assert cause in node.log


def test_a_crash_while_loading_is_a_fault_that_ends_with_its_cause(tmp_path, monkeypatch):
    watch = CodecWatch(list)
    with monkeypatch.context() as broken:
        broken.setenv(
            "PYTHONPATH", shadowing(tmp_path / "broken", zstandard="import os; os._exit(9)")
        )
        watch.start()
        watch.wait(120)
        with pytest.raises(NodeError, match=r"Zstandard cannot load \(a worker died"):
            watch.retry()
    assert watch.fault()
    watch.retry()
    assert watch.fault() is None
    watch.close()
