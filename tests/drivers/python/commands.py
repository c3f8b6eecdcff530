"""The loop that every worker shares."""

import sys
from collections.abc import Callable, Sequence

READ = "SELECT name, price FROM product WHERE id = %s"
WRITE = "UPDATE product SET price = %s WHERE id = %s"


def show(row: Sequence[object] | None) -> str:
    return "(none)" if row is None else ",".join(map(str, row))


def serve(**commands: Callable[..., object]) -> None:
    for line in sys.stdin:
        name, *arguments = line.split()
        print(commands[name](*map(int, arguments)), flush=True)
