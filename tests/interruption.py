"""Stopping an estimate part of the way through its elements, as a signal would."""

from torchmix.errors import Terminated
from torchmix.methods import frames


def interrupt_job(monkeypatch, number):
    """Once, at this job, counted from 1. The list that is returned gains an entry for each job that starts."""
    calls, call = [], frames._call

    def counted(*job):
        calls.append(1)
        if len(calls) == number:
            raise Terminated
        return call(*job)

    monkeypatch.setattr(frames, "_call", counted)
    return calls
