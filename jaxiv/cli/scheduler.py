"""`--scheduler`: a dask client whose failures are one line each."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any

from jaxiv.core.deadlines import call_within
from jaxiv.core.errors import InputError, JaxivError

# Both are judgements: a scheduler that is running answers in milliseconds.
CONNECT_SECONDS = 10
CLOSE_SECONDS = 2


@contextlib.contextmanager
def dask_client(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs dask; install it with pip install 'jaxiv[cluster]'") from None
    if not address.strip():  # dask would start a cluster of its own
        raise InputError("the scheduler's address is empty")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # it would repeat our error as tracebacks
    connect = functools.partial(distributed.Client, address, timeout=CONNECT_SECONDS, set_as_default=False)
    try:
        client = call_within(CONNECT_SECONDS, connect)  # dask's limit ends once a connection is accepted
    except OSError as error:
        raise JaxivError(f"no dask scheduler answered at {address} within {CONNECT_SECONDS:g} s") from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{address!r} is no scheduler's address, such as tcp://host:8786 ({error})"
        ) from error
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):  # its scheduler may have gone
            client.close(timeout=CLOSE_SECONDS)
