"""Tells a gap in a stream's sample index from a wrap and from a reset."""

from typing import NamedTuple

from ska_elements.protocols.delayline.messages import Chunk


class Step(NamedTuple):
    """What lies between two chunks."""

    lost: int = 0
    wrapped: bool = False
    reset: bool = False


def step(before: Chunk, after: Chunk) -> Step:
    """Compare a chunk with the one before it."""
    last, index = before.index % 2**32, after.index % 2**32
    expected = last + len(before.samples)
    if after.config != before.config and index != expected % 2**32:
        return Step(reset=True)
    if index >= expected:
        return Step(index - expected, wrapped=after.index < 0 <= before.index)
    # The index went back. It wrapped only if the time that passed can account for the samples
    # up to the limit, which is 2**31 for a sender that keeps a signed counter positive.
    possible = 2 * max(after.utc - before.utc, 0) * max(before.rate, 1)
    for limit in (2**31, 2**32):
        lost = index + limit - expected
        if last < limit and 0 <= lost <= possible:
            return Step(lost, wrapped=before.index >= 0)
    return Step(reset=True)
