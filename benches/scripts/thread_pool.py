"""Hands small jobs to a pool of threads, and waits for each result: thread_pool.py JOBS"""

import sys
from concurrent.futures import ThreadPoolExecutor

jobs = int(sys.argv[1])
with ThreadPoolExecutor(4) as pool:
    total = sum(pool.submit(abs, -job).result() for job in range(jobs))
sys.exit(total != jobs * (jobs - 1) // 2)
