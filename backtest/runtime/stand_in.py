"""The fresh interpreter that makes one call for a forked process; see `forking.py`."""

import os
import pickle
import sys
import warnings

import cloudpickle

from backtest.runtime.forking import die_with_parent


def _serve() -> None:
    die_with_parent()
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that a strategy may print
    sys.path[:] = pickle.load(sys.stdin.buffer)
    answer = error = None
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", UserWarning)
        try:
            function, arguments, options = pickle.load(sys.stdin.buffer)
            answer = function(*arguments, **options)
        except Exception as raised:  # it is raised again in the process that asked
            error = raised
    with replies:
        replies.write(cloudpickle.dumps((answer, error, [one.message for one in warned])))


if __name__ == "__main__":
    _serve()
