"""The manual keeps up with the commands and with the problems that `status` can show."""

import re
from pathlib import Path

from gmctf_node.archive.monitoring.status import ProblemKind
from gmctf_node.cli import build_app
from tests.support.commands import run_in_process

DOCS = Path(__file__).parents[3] / "docs"


def test_every_problem_has_its_section():
    _, problems = (DOCS / "operations.md").read_text().split("## Problems that `status` shows")
    assert set(re.findall(r"^### (.*)$", problems, re.MULTILINE)) == set(ProblemKind)


def test_every_command_is_listed_with_options_that_it_has():
    commands = build_app().commands
    usages = re.findall(r"^\| `([a-z][^`]*)` \|.*\|.*\|$", (DOCS / "commands.md").read_text(), re.M)
    assert {usage.split()[0] for usage in usages} == set(commands)
    for usage in usages:
        options = {name for each in commands[usage.split()[0]].params for name in each.opts}
        assert set(re.findall(r"--[a-z-]+", usage)) <= options, usage


def test_the_help_cuts_no_summary_short(workers):
    shown = " ".join(run_in_process(workers, "--help").out.split())
    for name, command in build_app().commands.items():
        summary = " ".join(command.help.split("\n\n")[0].split())
        assert f"{name} {summary}".replace("- ", "-") in shown.replace("- ", "-")
