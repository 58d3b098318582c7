"""CasADi expressions as fast Python callables."""

import struct
from collections.abc import Sequence

import casadi as ca


class Kernel:
    """Takes the arguments' elements as floats, in order, and returns the results' elements (matrices by column).

    It calls through fixed buffers, which is ten times faster than CasADi's plain call. One thread at a time.
    """

    def __init__(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> None:
        flat_in = ca.vertcat(*(ca.vec(argument) for argument in arguments))
        flat_out = ca.densify(ca.vertcat(*(ca.vec(ca.SX(result)) for result in results)))
        self._function = ca.Function("kernel", [flat_in], [flat_out], {"cse": True})
        self._pack = struct.Struct(f"{flat_in.numel()}d").pack_into
        self._unpack = struct.Struct(f"{flat_out.numel()}d").unpack_from
        self._in = bytearray(8 * max(flat_in.numel(), 1))
        self.output = bytearray(8 * max(flat_out.numel(), 1))
        self._buffer, self._run = self._function.buffer()
        self._buffer.set_arg(0, memoryview(self._in))
        self._buffer.set_res(0, memoryview(self.output))

    def __call__(self, *numbers: float) -> tuple[float, ...]:
        self._pack(self._in, 0, *numbers)
        self._run()
        return self._unpack(self.output)

    def run(self, *numbers: float) -> None:
        """Leaves the results in `output`, for a caller that has an array on those bytes."""
        self._pack(self._in, 0, *numbers)
        self._run()
