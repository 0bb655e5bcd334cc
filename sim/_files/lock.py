"""The lock that gives an output folder one writer at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hmpc import InputError

LOCK = ".lock"


@contextmanager
def writing_to(folder: Path | None) -> Iterator[None]:
    """Create the folder, and hold it. The operating system ends the lock with its process, however that ends."""
    with ExitStack() as stack:
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
                (folder / LOCK).touch()
                stack.enter_context(FileLock(folder / LOCK, timeout=0))
        except Timeout:
            raise InputError(
                f"Another run or study is writing to {folder}. Wait until it ends, or give another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Give another folder for the output."
            ) from None
        yield
