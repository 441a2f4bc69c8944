"""The loop of a Python child: call each function that the parent sends, and send back the result."""

from contextlib import suppress
from multiprocessing.connection import Connection

from solvers.outside import NoAnswerError


def serve(descriptor: int) -> None:
    with Connection(descriptor) as connection, suppress(EOFError):
        while True:
            function, args = connection.recv()
            try:
                connection.send((True, function(*args)))
            except NoAnswerError as error:
                connection.send((False, str(error)))
            except Exception as error:
                connection.send((False, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"))
