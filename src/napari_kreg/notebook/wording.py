"""The readers' and writers' advice, for someone who has no command line."""

import contextlib
import re
from collections.abc import Iterator

_IN_PYTHON = {
    "with --series": "with kreg.read(path, series=...)",
    "with --axes": "as an xarray's dimensions",
    "with --dtype uint8 or --dtype uint16": "to uint8 or uint16",
    "with --dtype": "with astype",
    "add --overwrite": "give overwrite=True",
}


@contextlib.contextmanager
def in_python_terms() -> Iterator[None]:
    try:
        yield
    except (ValueError, FileExistsError) as error:
        if len(error.args) == 1 and isinstance(message := error.args[0], str):
            for flag, words in _IN_PYTHON.items():
                message = re.sub(flag, words, message)
            error.args = (message,)
        raise
