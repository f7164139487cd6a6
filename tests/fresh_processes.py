"""Processes that share nothing with a test, and pay for importing the package only once."""

import multiprocessing
import os

PRELOADED = ["pandas", "pytest", "skdgp._estimator.fitting", "skdgp._regressor"]


def _call(function, args, environment):
    import torch

    os.environ.update(environment)
    torch.set_num_threads(1)
    function(*args)


def exit_codes(function, *args, environments=({},), timeout=300):
    """Call a module's function in one process for each environment, all at once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    processes = [context.Process(target=_call, args=(function, args, own)) for own in environments]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(timeout)
        return [process.exitcode for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.join()
