"""Print a benchmark's figures."""

_NAME_WIDTH = 66


def heading(title: str) -> None:
    print(f"\n{title}\n{'-' * len(title)}", flush=True)


def figure(name: str, value: float, unit: str = "") -> None:
    number = f"{value:,}" if isinstance(value, int) else f"{value:,.3f}"
    print(f"{name:<{_NAME_WIDTH}}{number:>12} {unit}".rstrip(), flush=True)
