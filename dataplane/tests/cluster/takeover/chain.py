"""Runs stock programs one after another, and imports Swift only once: chain COMMAND...

Each COMMAND is a JSON list: a module that has a main(), and its arguments.
"""

import gc
import importlib
import json
import os
import sys


def main() -> None:
    for command in [json.loads(argument) for argument in sys.argv[1:]]:
        module = importlib.import_module(command[0])
        gc.freeze()  # Or each child would go through all of Swift's objects as it exits.
        if os.fork() == 0:
            sys.argv[:] = command
            sys.exit(module.main())
        status = os.waitstatus_to_exitcode(os.wait()[1])
        print(f"{command} exited with {status}", flush=True)
        if status:
            sys.exit(status)
