"""Worker processes that each start an MPI of their own, and whose deaths cost only the task at hand.

They are loky's, since `multiprocessing` would run the caller's script again in each, or fork a process that has begun
MPI. A worker imports this module before it has left its parent's MPI job, so the module must not import MPI.
"""

import collections
import concurrent.futures
import contextlib
import faulthandler
import importlib
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.connection import Connection
from typing import NamedTuple, Self, TypeVar

import loky

from ..support import launchers
from ..support.errors import RunError

Task = TypeVar("Task")
Result = TypeVar("Result")

#: A worker whose MPI has not started by then is waiting for a launcher that will never answer.
START_SECONDS = 120.0
#: The time that workers get to finish a step and write a checkpoint, before they are killed.
STOP_SECONDS = 60.0
#: How often the reasons to stop are looked at.
POLL_SECONDS = 0.2


class Assignment(NamedTuple):
    """What a busy worker is at."""

    #: The executor whose only worker it is.
    executor: loky.ProcessPoolExecutor
    #: The place of its task among the tasks, or None while the worker starts.
    task_number: int | None


class Pool:
    """Up to `size` workers, for use in a `with` block. None outlives the block, or this process.

    Each worker has an executor to itself, because an executor that loses one worker kills all its others.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        #: Nothing is sent through this pipe. The workers stop when it closes, which it does even if we are killed.
        self._workers_end, self._lifeline = multiprocessing.Pipe(duplex=False)
        self._executors: list[loky.ProcessPoolExecutor] = []
        self._process_ids: set[int] = set()
        self._busy: dict[Future, Assignment] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._busy:
            self._lifeline.close()
        # Idle workers are left to end by themselves, so that MPI removes its files and PETSc prints its reports.
        watchdog = threading.Timer(STOP_SECONDS, self._kill_workers)
        watchdog.start()
        try:
            for executor in self._executors:
                executor.shutdown()
        finally:
            watchdog.cancel()
            self._kill_workers()  # Some are left only if Ctrl-C has ended the wait.
            self._lifeline.close()
            self._workers_end.close()

    def results(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], until: Callable[[], bool]
    ) -> Iterator[tuple[Task, Result | BaseException]]:
        """Yields each task with its result or its error, in the order of finishing.

        A worker that dies at a task is replaced. One that dies while it starts is not, since the next would most
        likely do the same. If that leaves no worker, the remaining tasks fail.

        Args:
            function: What a worker calls with each task. It, the tasks and the results are pickled.
            tasks: They are begun in this order.
            until: Is asked several times a second whether to stop. No task is begun once it says so.
        """
        waiting = collections.deque(range(len(tasks)))
        for _ in range(min(self._size, len(tasks))):
            self._start_worker()

        def give_next_task(executor: loky.ProcessPoolExecutor) -> None:
            try:
                future = executor.submit(function, tasks[waiting[0]])
            except BrokenExecutor:
                self._start_worker()  # The task waits for the dead worker's replacement, or for another.
            else:
                self._busy[future] = Assignment(executor, waiting.popleft())

        failure_to_start: BaseException | None = None
        while self._busy and not until():
            finished, _ = concurrent.futures.wait(self._busy, POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
            for future in finished:
                executor, number = self._busy.pop(future)
                error = future.exception()
                if number is not None:
                    yield tasks[number], _explained(error, "its process ended") if error else future.result()
                elif error:
                    failure_to_start = error
                    continue
                else:
                    self._process_ids.add(future.result())
                if waiting and not until():
                    give_next_task(executor)
        if failure_to_start and not until():
            for number in waiting:
                yield tasks[number], _explained(failure_to_start, "no worker could start MPI; the last one ended")

    def _start_worker(self) -> None:
        arguments = self._workers_end, START_SECONDS
        executor = loky.ProcessPoolExecutor(1, initializer=_prepare_worker, initargs=arguments, env=_environment())
        self._executors.append(executor)
        # The answer also shows that the worker has started.
        self._busy[executor.submit(os.getpid)] = Assignment(executor, task_number=None)

    def _kill_workers(self) -> None:
        for child in multiprocessing.active_children():
            if child.pid in self._process_ids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(child.pid, signal.SIGKILL)


def _environment() -> dict[str, str]:
    """Returns what a worker's environment has besides its parent's."""
    # loky replaces a worker that has grown by this many bytes, taking it for a leak. Ours grow with their meshes.
    environment = {"OMP_NUM_THREADS": "1", "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
    # A worker's PETSc reads its parent's arguments. Only our command line leaves nothing else among them, so that an
    # unused one is a mistake. A script or a notebook's kernel has arguments of its own.
    if "llbloch.cli" not in sys.modules:
        environment["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
    return environment


def _explained(error: BaseException, death: str) -> BaseException:
    """Returns the error, or for loky's long one on a dead worker a short one that begins with `death`."""
    if not isinstance(error, loky.process_executor.TerminatedWorkerError):
        return error
    # loky gives the exit status in braces, as in {SIGKILL(-9)}.
    status = re.search(r"\{(.+)\}", str(error))
    return RunError(f"{death} with status {status[1]}" if status else death)


def _prepare_worker(lifeline: Connection, start_seconds: float) -> None:
    """Makes a new worker an MPI job of its own, which ends with its parent."""
    os.setsid()  # Ctrl-C is for the parent alone.
    os.dup2(2, 1)  # So is standard output.
    threading.Thread(target=_stop_when_closed, args=[lifeline], daemon=True).start()
    for name in launchers.identity(os.environ):
        del os.environ[name]
    # Otherwise Open MPI 4 starts a daemon for each worker.
    os.environ.update(OMPI_MCA_ess_singleton_isolated="1")
    # This ends the process even while it hangs in C.
    faulthandler.dump_traceback_later(start_seconds, exit=True)
    importlib.import_module("mpi4py.MPI")
    faulthandler.cancel_dump_traceback_later()


def _stop_when_closed(lifeline: Connection) -> None:
    """Sends this process SIGTERM until it ends. A run notes the signal, and writes its checkpoint first."""
    lifeline.poll(None)
    while True:
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(POLL_SECONDS)
