"""One worker process, as the driver sees it."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Pipe
from typing import Any, Literal

from rph._errors import SolveError
from rph._execution.failures import unpack_error
from rph._types import StopCheck

_POLL = 0.02

# A fresh interpreter neither inherits the driver's threads nor runs its script again. It reads its
# job before the slow imports, so that the driver's write does not block on them.
_BOOT = """
import sys
from multiprocessing.connection import Connection
link = Connection(int(sys.argv[1]))
try:
    sys.path[:] = link.recv()
    job = link.recv_bytes()
except (EOFError, OSError):
    sys.exit()
from rph._execution.processes import worker
getattr(worker, sys.argv[3])(link, int(sys.argv[2]), job)
"""
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")


class Died(Exception):
    """The process has ended; the text says how."""


class Process:
    """Each message gets one reply, and so does the job with which the process starts."""

    def __init__(self, entry: Literal["serve", "call"] = "serve") -> None:
        """`entry` names the function of `worker` that takes the job."""
        self._link, theirs = Pipe()
        # Nothing is sent on this pipe. Its closing tells the kernel that the driver has gone.
        sentinel, self._lifeline = Pipe(duplex=False)
        with theirs, sentinel:
            try:
                self._child = subprocess.Popen(
                    [
                        sys.executable,
                        "-P",
                        "-c",
                        _BOOT,
                        str(theirs.fileno()),
                        str(os.getpid()),
                        entry,
                    ],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno(), sentinel.fileno()],
                    env=dict.fromkeys(_ONE_THREAD, "1") | dict(os.environ),
                    # In its own session it gets no Ctrl-C, and can be killed with its children.
                    start_new_session=True,
                )
            except OSError as error:
                raise SolveError(
                    f"a worker process could not start ({error}); ask for fewer threads"
                ) from error
            _kill_on_close(sentinel.fileno(), self._child.pid)
        self.owes_reply = False

    def begin(self, job: bytes) -> None:
        self.send(sys.path)
        with suppress(OSError):
            self._link.send_bytes(job)

    def send(self, message: object) -> None:
        self.owes_reply = True
        # A death shows when the reply is awaited.
        with suppress(OSError):
            self._link.send(message)

    def receive(self, stop: StopCheck) -> Any:
        """The reply, or None if `stop()` comes first. What the worker raised is raised here."""
        try:
            while not self._link.poll(_POLL):
                # A child of the worker may hold the link open after the worker's end.
                if self._child.poll() is not None and not self._link.poll():
                    raise EOFError
                if stop():
                    return None
            reply, failure = self._link.recv()
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(0.2)
            self.close()
            code = self._child.returncode
            how = f"exit status {code}" if code >= 0 else f"signal {-code}"
            raise Died(how) from None
        self.owes_reply = False
        if failure is not None:
            raise unpack_error(*failure)
        return reply

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._child.send_signal(signal.SIGCONT)

    def close(self) -> None:
        if not self._link.closed:
            with suppress(OSError):
                os.killpg(self._child.pid, signal.SIGKILL)
            self._link.close()
            self._lifeline.close()
        self._child.wait()


def _kill_on_close(pipe: int, group: int) -> None:
    """Has the kernel kill the process group when the pipe's other end closes.

    That happens when the driver dies. The worker's own check needs the GIL, which a solver may
    hold.
    """
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETOWN, -group)
            fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
