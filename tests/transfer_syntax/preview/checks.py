"""What the tests of previews and of quick looks both ask."""

import re
import subprocess

from tests.support.environment import program
from transfer_syntax import file_header, scan


def stated_bound(derivation):
    return int(re.search(r"Error bound: (\d+) ", derivation.DerivationDescription)[1])


def worst_error(derived, acquired):
    return abs(derived.astype(int) - acquired).max()


def write_file(path, data, syntax):
    found = scan(data, syntax)
    path.write_bytes(file_header(found.text(0x00080016), found.text(0x00080018), syntax) + data)
    return path


def dciodvfy_errors(path, data, syntax):
    command = [program("dciodvfy"), write_file(path, data, syntax)]
    result = subprocess.run(command, capture_output=True, encoding="latin_1")
    assert re.search(r"^(Enhanced)?(CT|MR)Image$", result.stderr, re.MULTILINE)
    return {line for line in result.stderr.splitlines() if line.startswith("Error")}
