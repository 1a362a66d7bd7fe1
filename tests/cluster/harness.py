"""A real Dask scheduler and real workers, a process each, that listen on 127.0.0.1 only."""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
import threading
import time

import dask.config
from distributed import Client, Scheduler, Worker

# Dask cannot be told to open no HTTP server, and with no address it might choose every interface.
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}

# Forked from a process that has done the imports, a worker starts in a fraction of a second.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "rph._frontends.cvxpy.sources", "rph._execution.dask.service"]
)

# Many idle processes share few cores here, and need not watch themselves.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "10s",
}


def _serve(kind, options, environment, pipe):
    async def main():
        async with kind(**_LOOPBACK, **options) as server:
            pipe.send(server.address)
            await server.finished()

    def follow_parent():
        multiprocessing.parent_process().join()
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
    os.environ.update(environment)
    dask.config.set(_QUIET)
    gc.freeze()
    logging.disable(logging.CRITICAL)
    asyncio.run(main())


class Cluster:
    def __init__(self, workers=2, threads=1):
        self.processes, self.client, self.workers, self._frozen = {}, None, [], set()
        self.address = None
        try:
            self.mend(workers, threads)
        except BaseException:
            self.close()
            raise

    def mend(self, workers, threads=1):
        """Leaves a sound scheduler, and so many workers that have not been harmed or added."""
        sound = {
            address for address, own in self.processes.items() if own.is_alive()
        } - self._frozen
        if self.address not in sound or self.client.status != "running":
            self.close()
            self.address, sound = self._start(Scheduler, {"port": 0}, {}), set()
            self.client = Client(self.address, set_as_default=False)
        self.workers, self._frozen = [own for own in self.workers if own in sound], set()
        for address in self.processes.keys() - {self.address, *self.workers}:
            self.kill(address)
        while self.client.nthreads().keys() - self.workers:
            time.sleep(0.01)
        self.workers += [self.add(threads) for _ in range(workers - len(self.workers))]

    def add(self, threads=1, port=0, **environment):
        """Starts a worker and returns its address."""
        options = {"scheduler_ip": self.address, "nthreads": threads, "port": port}
        return self._start(Worker, options | {"memory_limit": 0}, environment)

    def kill(self, address):
        process = self.processes.pop(address)
        process.kill()
        process.join()

    def freeze(self, address):
        self._frozen.add(address)
        os.kill(self.processes[address].pid, signal.SIGSTOP)

    def thaw(self, address):
        os.kill(self.processes[address].pid, signal.SIGCONT)

    def leftovers(self, seconds=0.0):
        """What runs have left on the workers, after up to this long for it to go."""

        def look(dask_worker):
            threads = [t.name for t in threading.enumerate() if t.name.startswith("rph")]
            return [name for name in dask_worker.handlers if "rph" in name] + threads

        end = time.monotonic() + seconds
        while True:
            found = [name for names in self.client.run(look).values() for name in names]
            if not found or time.monotonic() > end:
                return found
            time.sleep(0.05)

    def close(self):
        for address in self.processes:
            if self.processes[address].is_alive():
                self.thaw(address)
        if self.client:
            self.client.close()
        for address in list(self.processes):
            self.kill(address)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _start(self, kind, options, environment):
        ours, theirs = _CONTEXT.Pipe()
        process = _CONTEXT.Process(target=_serve, args=(kind, options, environment, theirs))
        process.daemon = True
        process.start()
        theirs.close()
        with ours:
            address = ours.recv()
        self.processes[address] = process
        return address
