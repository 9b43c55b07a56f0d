"""Work on several processes ends in silence, however it is stopped. The tests force orders that are rare."""

import signal
import subprocess
import sys

import pytest

from fmjs_core.beyond.support.workers import in_parallel

from conftest import comes_true, is_running

PRELUDE = """
import os, signal, threading, time
from joblib.externals.loky.backend import process, queues
from fmjs_core.beyond.support.workers import in_parallel
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


def output_of(script):
    done = subprocess.run([sys.executable, "-c", PRELUDE + script], capture_output=True, text=True, timeout=120)
    return done.stdout + done.stderr


@pytest.mark.parametrize("first", [0, -1], ids=["ctrl-c", "error"])
def test_no_thread_is_left_freeing_the_workers_semaphores(first):
    script = f"""
feed = queues.Queue._feed
queues.Queue._feed = staticmethod(lambda *arguments: (feed(*arguments), time.sleep(0.2)))
try:
    for _ in in_parallel(time.sleep, [{first}, 60, 60], 2, ordered=True):
        raise KeyboardInterrupt
except (KeyboardInterrupt, ValueError):
    print([thread.name for thread in threading.enumerate()])
"""
    assert output_of(script) == "['MainThread']\n"


def test_ctrl_c_between_two_results_prints_nothing():
    script = """
try:
    for _ in in_parallel(time.sleep, [0, 60, 60], 2, ordered=False):
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print("stopped")
"""
    assert output_of(script) == "stopped\n"


@pytest.mark.skipif(not hasattr(signal, "pthread_sigmask"), reason="needs POSIX signals")
def test_ctrl_c_waits_for_the_workers_to_start_though_another_thread_takes_it():
    script = """
threading.Thread(target=time.sleep, args=[60], daemon=True).start()
start = process.LokyProcess.start

def struck(worker):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.1)
    start(worker)
    print("started")

process.LokyProcess.start = struck
try:
    list(in_parallel(time.sleep, [60, 60], 2, ordered=True))
except KeyboardInterrupt:
    print("stopped", signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert output_of(script) == "started\nstarted\nstopped True\n"


def test_ctrl_c_while_tasks_wait_to_be_queued_prints_nothing():
    script = """
from joblib.externals.loky.process_executor import _ExecutorManagerThread as Manager
wait = Manager.wait_result_broken_or_wakeup
Manager.wait_result_broken_or_wakeup = lambda self: (wait(self), time.sleep(0.3))[0]

def tasks():
    yield from [60, 60]
    time.sleep(0.1)  # the manager is asleep when the next two come, and wakes to the interrupt
    signal.raise_signal(signal.SIGINT)
    yield from [60, 60]

try:
    list(in_parallel(time.sleep, tasks(), 2, ordered=True))
except KeyboardInterrupt:
    print("stopped")
"""
    assert output_of(script) == "stopped\n"


def test_a_users_own_queue_is_not_waited_for():
    script = """
import multiprocessing
(mine := multiprocessing.Queue()).put(1)
(feeder,) = (thread for thread in threading.enumerate() if thread.name == "QueueFeederThread")
feeder.join = lambda timeout=None: timeout and print("waited")
try:
    list(in_parallel(time.sleep, [-1, 60, 60], 2, ordered=True))
except ValueError:
    print(mine.get())
"""
    assert output_of(script) == "1\n"


def test_workers_serve_again_after_a_stop():
    with pytest.raises(ValueError, match="three"):
        list(in_parallel(int, ["1", "2", "three"], 2, ordered=True))
    assert list(in_parallel(abs, range(-9, 0), 2, ordered=True)) == list(range(9, 0, -1))


def test_workers_that_have_made_a_progress_bar_leak_no_semaphore():
    script = """
from fmjs_core.beyond.support.progress import progress_bar

def work(seconds):
    progress_bar(1, "", "", shown=False).close()
    time.sleep(seconds)

try:
    for _ in in_parallel(work, [0, 60, 60], 2, ordered=True):
        raise KeyboardInterrupt
except KeyboardInterrupt:
    print("stopped")
"""
    assert output_of(script) == "stopped\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_workers_end_with_a_parent_that_is_killed():
    script = """
def work(_):
    print(os.getpid(), flush=True)
    time.sleep(100)
list(in_parallel(work, [0, 1], 2, ordered=True))
"""
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", PRELUDE + script], **quiet) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        assert all(map(is_running, workers))
        parent.kill()
    assert comes_true(lambda: not any(map(is_running, workers)), 30)
