"""Child processes that start at once: a server imports PyTorch and Lightning, and forks each child."""

import multiprocessing
import os
import sys
from multiprocessing import forkserver
from multiprocessing.context import ForkServerProcess, SpawnContext
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

SERVER = "tests.children_server"


class Child(ForkServerProcess):
    """Like a spawned process, it takes its parent's environment."""

    def start(self):
        self._environment = dict(os.environ)
        multiprocessing.set_forkserver_preload([SERVER])
        with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join(sys.path)):
            forkserver.ensure_running()
        super().start()

    def run(self):
        os.environ.clear()
        os.environ.update(self._environment)
        super().run()


def in_place_of_spawn():
    return mock.patch.object(SpawnContext, "Process", Child)


def run_python(script, *arguments):
    """The exit status of the script, and what it and its own children wrote on standard output and error."""
    with TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("out", "err")]
        child = Child(target=_redirected, args=(script, arguments, files))
        child.start()
        child.join(200)
        child.kill()
        return child.exitcode, *(file.read_text() for file in files)


def _redirected(script, arguments, files):
    for number, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), number)
    sys.argv[1:] = map(str, arguments)
    exec(script, {})
