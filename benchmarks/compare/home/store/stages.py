"""The workload's three stages, as plain functions and as coroutines."""

from aifu_server import aim


@aim
def strip(text: str) -> str:
    return text.strip()


@aim
def upper(text: str) -> str:
    return text.upper()


@aim
def reverse(text: str) -> str:
    return text[::-1]


@aim
async def async_strip(text: str) -> str:
    return text.strip()


@aim
async def async_upper(text: str) -> str:
    return text.upper()


@aim
async def async_reverse(text: str) -> str:
    return text[::-1]
