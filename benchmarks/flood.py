"""A paced stream of updates that costs next to nothing, for the benchmarks' instruments."""

import time

BATCH_PERIOD = 0.001


def flood(send, template, names, rate, seconds):
    """Send the values 1, 2, 3 and so on, in turn over the names, in a batch each millisecond.

    `template(time)` gives a line with places for a name and a value.
    """
    start, sent, total = time.monotonic(), 0, round(rate * seconds)
    while sent < total:
        time.sleep(BATCH_PERIOD)
        due = min(total, int((time.monotonic() - start) * rate))
        line = template(time.time())
        send(b"".join([line % (names[n % len(names)], n + 1) for n in range(sent, due)]))
        sent = due
