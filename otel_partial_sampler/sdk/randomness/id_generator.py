"""Trace and span ids from the operating system."""

from os import urandom

from opentelemetry.sdk.trace.id_generator import IdGenerator


class PartialIdGenerator(IdGenerator):
    """Makes ids that `random.seed()`, a fork or a restored snapshot cannot repeat.

    Set OTEL_PYTHON_ID_GENERATOR=partial, or pass one to TracerProvider as `id_generator`.

    The SDK's own generator draws from the `random` module, whose state the application shares.
    This one has no state: like `uuid.uuid4`, it makes a system call for each id. A virtual machine
    that is restored from a snapshot must reseed its kernel, as those of AWS Lambda do.
    """

    def generate_span_id(self) -> int:
        return int.from_bytes(urandom(8), "big") or 1  # 0 is no valid id.

    def generate_trace_id(self) -> int:
        return int.from_bytes(urandom(16), "big") or 1

    def is_trace_id_random(self) -> bool:
        return True
