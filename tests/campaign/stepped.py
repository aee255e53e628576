"""ElementServer, for running under libfaketime."""

import select
import time

if __name__ == "__main__":
    # libfaketime 0.9.10 shifts the monotonic deadline that Python gives clock_nanosleep even when
    # told to leave that clock alone, so time.sleep raises EINVAL.
    time.sleep = lambda seconds: select.select((), (), (), seconds) and None

    from ska_elements.runtime.server.main import main

    main()
