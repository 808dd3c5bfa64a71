import sys

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line
from gmctf_node.errors import NodeError
from gmctf_node.passwords import PasswordHash


@click.command
@options.json
def command(as_json: bool) -> None:
    """Make a password_hash for a web user.

    Asks for the password, or reads it from standard input.
    """
    text = str(PasswordHash.of(_password()))
    if as_json:
        print_json({"password_hash": text})
    else:
        print_line(text)


def _password() -> str:
    """Never an argument, which other users and the shell's history would see."""
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    try:
        password = sys.stdin.buffer.read().decode().removesuffix("\n").removesuffix("\r")
    except UnicodeDecodeError:
        raise NodeError("the password on standard input is not UTF-8") from None
    if not password or "\n" in password:
        raise NodeError("standard input must hold the password, on one line")
    return password
