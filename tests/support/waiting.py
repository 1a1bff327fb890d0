import time


def wait_for(condition, timeout_secs=90, pause_secs=0.1):
    """The first truthy value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + timeout_secs
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause_secs)
    return value
