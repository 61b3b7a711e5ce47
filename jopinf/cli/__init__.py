"""The command line. Its commands import JAX only when they run, so that help answers at once."""

import json
import os
import re
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Sequence

import cyclopts

from jopinf.cli.commands import app
from jopinf.cli.session import BAD_INPUT, NO_MODEL, SYSTEM, Session
from jopinf.errors import FitError
from jopinf.io.atomic import UNFINISHED, discard


def _end_at_signals() -> None:
    """Exit at once on Ctrl-C or a request to end, from a thread of its own, and leave no part.

    The main one notices only when XLA returns, and unwinding under a compilation can crash.
    """
    known = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    ending = [number for number in known if number and signal.getsignal(number) != signal.SIG_IGN]
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)

    def watch(_kept_open: socket.socket) -> None:
        while (number := int.from_bytes(ours.recv(1))) not in ending:
            pass
        for path in list(UNFINISHED):
            discard(path)
        os._exit(128 + number)

    threading.Thread(target=watch, args=[theirs], daemon=True).start()
    signal.set_wakeup_fd(theirs.fileno())
    for number in ending:
        signal.signal(number, lambda *_: threading.Event().wait())  # so that it writes no more


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if arguments is None:
        _end_at_signals()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")  # σ on a legacy console
    session = Session(as_json="--json" in arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: session.warn(message)
            command, bound, own = app.parse_args(arguments, exit_on_error=False, print_error=False)
            command(*bound.args, **bound.kwargs, **dict.fromkeys(own, session))
        sys.stdout.flush()
        return session.code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except cyclopts.CycloptsError as error:
        message, code = f"{error} See jopinf --help.", BAD_INPUT
    except ValueError as error:
        message, code = str(error), NO_MODEL if isinstance(error, FitError) else BAD_INPUT
    except (OSError, MemoryError) as error:
        message, code = str(error) or "out of memory.", SYSTEM
    except RuntimeError as error:
        if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory|can't start new thread", str(error)):
            raise
        message, code = "out of memory; ask for less, or raise the limit.", SYSTEM
    message = session.say("error", message)
    if session.as_json:
        print(json.dumps({"error": message, "warnings": session.warnings}))
    return code
