"""Four threads make short numpy calls, which release the interpreter's lock: numpy_threads.py CALLS"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy

CALLS = int(sys.argv[1])


def accumulate(step: int) -> float:
    total, steps = numpy.zeros(2000), numpy.full(2000, float(step))
    for _ in range(CALLS):
        total += steps
    return float(total[-1])


with ThreadPoolExecutor(4) as pool:
    sys.exit(sum(pool.map(accumulate, range(1, 5))) != 10 * CALLS)
