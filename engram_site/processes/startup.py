import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_code() -> Iterator[None]:
    """Pause the garbage collector while code is imported, and then exempt what was loaded.

    What is imported lasts as long as the process. Searching it for garbage slows the start, and stalls requests.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
