"""Jobs in processes of their own, so that a deadline can end them and a crash costs one job."""

import collections
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple


class Failure(NamedTuple):
    cause: str


def outcomes(
    work: Callable[[str], Any], names: Iterable[str], count: int, deadline: float
) -> Iterator[tuple[str, Any]]:
    """Each name with work(name) or a `Failure`, as they finish in `count` processes, until the deadline."""
    context, waiting = multiprocessing.get_context("spawn"), collections.deque(names)
    processes: list[Any] = []
    busy: dict[Any, str] = {}

    def hand_on(pipe: Connection | None) -> None:
        if pipe is None:
            pipe, other_end = context.Pipe()
            processes.append(context.Process(target=_serve, args=(work, other_end), daemon=True))
            processes[-1].start()
            other_end.close()
        busy[pipe] = waiting.popleft()
        pipe.send(busy[pipe])

    try:
        while (waiting or busy) and (left := deadline - time.monotonic()) > 0:
            while waiting and len(busy) < count:
                hand_on(None)
            for pipe in wait(list(busy), left):
                name = busy.pop(pipe)
                try:
                    outcome = pipe.recv()  # type: ignore[union-attr]
                except (EOFError, OSError):
                    outcome = Failure("its process crashed")
                # An error on a card can spoil every later call of that process.
                if waiting and not isinstance(outcome, Failure):
                    hand_on(pipe)  # type: ignore[arg-type]
                yield name, outcome
    finally:
        for process in processes:
            process.kill()
        for process in processes:
            process.join()


def _serve(work: Callable[[str], Any], pipe: Connection) -> None:
    while True:
        try:
            name = pipe.recv()
        except EOFError:  # no job is left for this process
            return
        try:
            pipe.send(work(name))
        except Exception as error:
            # The rest of a message may hold paths, which do not belong in a report.
            pipe.send(Failure(f"{type(error).__name__}: {str(error).split('/')[0].partition(chr(10))[0][:100]}"))
            raise
