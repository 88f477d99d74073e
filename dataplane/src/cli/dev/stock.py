"""Runs a stock Swift program without root or /etc/swift: stock.py SWIFT_DIR MODULE [ARG...].

Standard input must be a pipe. The program ends when the other end closes, so it can't outlive
whoever started it.
"""

import fcntl
import gc
import importlib
import logging
import os
import select
import sys
import warnings


def end_with_parent() -> None:
    """Has the kernel send SIGIO, which is fatal, when the pipe closes."""
    pipe = os.dup(0)  # Swift replaces descriptor 0.
    leads_group = os.getpgrp() == os.getpid()  # Then its workers get the signal too.
    fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid() if leads_group else os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([pipe], [], [], 0)[0]:
        sys.exit("standard input is closed")


def confine(swift_dir: str) -> None:
    """Swift reads policies from /etc/swift on import, changes user, and logs to syslog."""
    from swift.common import constraints, storage_policy, utils

    utils.set_swift_dir(swift_dir)
    constraints.reload_constraints()
    storage_policy.reload_storage_policies()
    utils.drop_privileges = lambda user: None
    utils.logs.ThreadSafeSysLogHandler = lambda *args, **options: logging.NullHandler()
    # Running without memcached is no error here.
    logging.root.addFilter(lambda record: "swift.cache could not" not in record.getMessage())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    end_with_parent()
    gc.disable()  # Imports leave no garbage, and looking for it slows them.
    confine(sys.argv[1])
    del sys.argv[:2]
    program = importlib.import_module(sys.argv[0])
    gc.freeze()
    gc.enable()
    sys.exit(program.main())
