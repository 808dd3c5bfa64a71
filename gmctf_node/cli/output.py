"""Results go to standard output, progress to standard error."""

import json
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from gmctf_node.errors import NodeError
from gmctf_node.logs import printable
from gmctf_node.progress import Progress

_SECONDS_BETWEEN_LINES = 5


def print_json(result: object) -> None:
    print(json.dumps(result, default=str), flush=True)


def print_line(text: str = "") -> None:
    print(printable(text), flush=True)


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    rows = list(fields)
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        print_line(f"{name:<{width}}  {value}")


def print_table(
    text_columns: Sequence[str], number_columns: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """One line a row, whatever the terminal's width, so that a UID can be copied."""
    from rich.cells import cell_len

    columns = []
    for name, *values in zip([*text_columns, *number_columns], *rows, strict=True):
        cells = [name, *(printable(str(value)) or "-" for value in values)]
        lengths = [len(cell) if cell.isascii() else cell_len(cell) for cell in cells]
        width, pad = max(lengths), str.ljust if name in text_columns else str.rjust
        columns.append([pad(c, width + len(c) - n) for c, n in zip(cells, lengths, strict=True)])
    print("\n".join(map("  ".join, zip(*columns, strict=True))))


def size(count: int) -> str:
    from rich import filesize

    return filesize.decimal(count)


@contextmanager
def progress(label: str) -> Iterator[Progress]:
    """Yields `report(done, total)`: a bar on a terminal, and elsewhere a line on news."""
    if sys.stderr and sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        console = Console(stderr=True, markup=False, highlight=False)
        columns = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn()
        with bars.Progress(
            "{task.description}", *columns, console=console, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    state, finished = "...", threading.Event()

    def report(done: int, total: int) -> None:
        nonlocal state
        state = f": {done} of {total}"

    def show() -> None:
        shown = None
        while not finished.wait(_SECONDS_BETWEEN_LINES):
            if state != shown:
                shown = state
                print(label + shown, file=sys.stderr, flush=True)

    threading.Thread(target=show, daemon=True).start()
    try:
        yield report
    finally:
        finished.set()


def confirm(question: str, refusal: str) -> None:
    """Raises `refusal` unless the answer is yes. Standard output holds nothing but the result."""
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not answer:
        print(file=sys.stderr)
        raise NodeError(f"{refusal}: no answer came; scripts pass --yes")
    if answer.strip().lower() not in ("y", "yes"):
        raise NodeError(refusal)
