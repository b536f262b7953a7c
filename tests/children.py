"""Child processes that start at once: a server imports PyTorch and Lightning, and forks each child."""

import multiprocessing
import os
import sys
from multiprocessing import forkserver
from multiprocessing.context import ForkServerProcess, SpawnContext
from pathlib import Path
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
    child = Child(target=_redirected, args=(script, arguments))
    child.start()
    child.join(200)
    child.kill()
    return child.exitcode, Path("stdout").read_text(), Path("stderr").read_text()


def _redirected(script, arguments):
    for number, name in enumerate(("stdout", "stderr"), 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), number)
    sys.argv[1:] = map(str, arguments)
    exec(script, {})
