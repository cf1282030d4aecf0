import platform

import pytest

from tests.test_surface import run

KEPT_BY_THREADS = """
import threading, psutil
from concurrent.futures import ThreadPoolExecutor
from distct.runtime.memory import reuse_freed_memory

def work(_):
    for _ in range(2):
        array = b"x" * 20_000_000
        together.wait()
        del array

together, before = threading.Barrier(8), psutil.Process().memory_info().rss
reuse_freed_memory({limit}, 8)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(work, range(8)))
    print(psutil.Process().memory_info().rss - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The options are glibc's.")
def test_threads_keep_freed_memory_only_where_the_limit_has_room(tmp_path):
    tight, roomy = (
        int(run(KEPT_BY_THREADS.format(limit=limit), tmp_path, MALLOC_TRIM_THRESHOLD_="65536"))
        for limit in (10**9, 10**11)
    )
    assert tight < 0.05 * 10**9
    assert roomy > 5 * 20_000_000
