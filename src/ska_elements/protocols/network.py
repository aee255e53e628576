"""Reaching an instrument, and saying where and why that failed."""

import asyncio
import os


def host_port(host: str, port: int) -> str:
    """Write an address as it is typed: an IPv6 host goes in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def cause_of(error: OSError) -> str:
    """Give the system's own words, which asyncio replaces with the address."""
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)


async def connect(link: asyncio.Protocol, host: str, port: int, timeout: float) -> None:
    """Give a link its TCP connection, or raise an OSError that names the address."""
    try:
        async with asyncio.timeout(timeout):
            await asyncio.get_running_loop().create_connection(lambda: link, host, port)
    except UnicodeError:
        raise OSError(f'"{host}" is not a host name') from None
    except OSError as error:
        cause = cause_of(error) or f"no answer in {timeout:g} s"
        raise type(error)(f"cannot connect to {host_port(host, port)}: {cause}") from None
