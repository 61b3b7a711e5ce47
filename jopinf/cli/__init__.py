"""The `jopinf` command line.

`main` parses the arguments, runs one of the commands in `commands.py`, and turns errors into
messages and exit codes. The commands import JAX only when they run, so that `--help` is fast.
"""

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
from jopinf.cli.session import BAD_INPUT, NO_MODEL, SYSTEM_FAILURE, Session
from jopinf.errors import FitError
from jopinf.io.atomic import UNFINISHED, discard


def _exit_on_signals() -> None:
    """Make Ctrl-C, SIGTERM and SIGHUP remove any unfinished files and end the process at once.

    A separate thread does this. The main thread would notice a signal only when XLA returns, and
    unwinding its stack during a compilation can crash.
    """
    available = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    handled = [n for n in available if n and signal.getsignal(n) != signal.SIG_IGN]
    # Python writes the number of each signal to `sender` as soon as the signal arrives.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    # The thread holds `sender` as its argument, so that the socket is not collected and closed.
    def watch(_sender: socket.socket) -> None:
        while (number := int.from_bytes(receiver.recv(1))) not in handled:
            pass
        for path in list(UNFINISHED):
            discard(path)
        os._exit(128 + number)

    threading.Thread(target=watch, args=[sender], daemon=True).start()
    signal.set_wakeup_fd(sender.fileno())
    for number in handled:
        # The handler blocks the main thread, so that it writes nothing more before the exit.
        signal.signal(number, lambda *_: threading.Event().wait())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code.

    Args:
        arguments: The words after `jopinf`. By default they are taken from `sys.argv`, and only
            then are signal handlers installed.
    """
    if arguments is None:
        _exit_on_signals()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # A legacy console cannot encode letters such as σ.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    session = Session(as_json="--json" in arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: session.warn(message)
            command, bound, unparsed = app.parse_args(
                arguments, exit_on_error=False, print_error=False
            )
            # The only parameter that is not parsed is `session`, which --help and --version lack.
            command(*bound.args, **bound.kwargs, **dict.fromkeys(unparsed, session))
        sys.stdout.flush()
        return session.exit_code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes standard output at exit, which would fail again on the closed pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except cyclopts.CycloptsError as error:
        message, code = f"{error} See jopinf --help.", BAD_INPUT
    except ValueError as error:
        message, code = str(error), NO_MODEL if isinstance(error, FitError) else BAD_INPUT
    except (OSError, MemoryError) as error:
        message, code = str(error) or "out of memory.", SYSTEM_FAILURE
    except RuntimeError as error:
        if not re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory|can't start new thread", str(error)):
            raise
        message, code = "out of memory; ask for less, or raise the limit.", SYSTEM_FAILURE
    message = session.print_message("error", message)
    if session.as_json:
        print(json.dumps({"error": message, "warnings": session.warnings}))
    return code
