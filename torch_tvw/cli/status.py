"""From an expected error to a message and an exit status."""

import errno
import os
import signal
import sys
from collections.abc import Callable

from .._support.signals import Interrupted, Outcome
from ..errors import DivergenceError, InputError, PeerLostError


class ChildrenExited(Exception):
    """Child processes did the work, and their outcome is the command's."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


def outcome_of(work: Callable[[], object]) -> Outcome:
    """Run `work`. The status is 2 for bad input, 1 for a failure, and 128 + n after signal n."""
    try:
        work()
        sys.stdout.flush()
    except ChildrenExited as exited:
        return exited.outcome
    except SystemExit as request:  # From a parser's --help.
        return Outcome(request.code if isinstance(request.code, int) else 0)
    except Interrupted as stop:
        return Outcome(stop.status, _with_notes(stop))
    except InputError as error:
        return Outcome(2, f"tvw: {_with_notes(error)}")
    except (PeerLostError, DivergenceError) as error:
        return Outcome(1, f"tvw: {_with_notes(error)}")
    except BrokenPipeError:  # As from `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Outcome(128 + signal.SIGPIPE)
    except MemoryError:
        return Outcome(1, "tvw: Out of memory. Use fewer nodes or processes, or a smaller file.")
    except OSError as error:
        text = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            text += " The disk is full: free some space. Files written earlier are whole."
        return Outcome(1, f"tvw: {_with_notes(error, text)}")
    return Outcome(0)


def _with_notes(error: BaseException, text: str = "") -> str:
    return "\n".join([text or str(error), *getattr(error, "__notes__", [])])
