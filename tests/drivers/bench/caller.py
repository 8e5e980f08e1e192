"""The Python callers of the drivers' benchmark. contenders.py says what this reads and writes."""

import importlib
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

MAX_CALLERS = 64


def select_until(end: float, accounts: int, connection: Any) -> int:  # noqa: ANN401
    count = 0
    while time.monotonic() < end:
        account = random.randint(1, accounts)
        cursor = connection.execute("SELECT balance FROM accounts WHERE id = %s", (account,))
        if (row := cursor.fetchone()) != (-account,):
            sys.exit(f"Account {account} has the balance {row}.")
        count += 1
    return count


def fetch_all(accounts: int, connection: Any) -> int:  # noqa: ANN401
    count = total = 0
    with connection.execute("SELECT id, branch, balance, filler FROM accounts") as cursor:
        for account, branch, balance, filler in cursor:
            if branch != account % 10 or balance != -account or len(filler) != 32:
                sys.exit(f"Account {account} is wrong.")
            count += 1
            total += account
    if (count, total) != (accounts, accounts * (accounts + 1) // 2):
        sys.exit(f"{count} rows came, whose ids add up to {total}.")
    return count


def main() -> None:
    driver, url, accounts = sys.argv[1], sys.argv[2], int(sys.argv[3])
    options = {"prepare_threshold": None} if sys.argv[4:] == ["unprepared"] else {}
    connect = importlib.import_module(driver).connect
    connections = [connect(url, autocommit=True, **options) for _ in range(MAX_CALLERS)]
    with ThreadPoolExecutor(MAX_CALLERS) as threads:
        for line in sys.stdin:
            work, callers, seconds = line.split()
            start = time.monotonic()
            if work == "fetch":
                count = fetch_all(accounts, connections[0])
            else:
                select = partial(select_until, start + float(seconds), accounts)
                count = sum(threads.map(select, connections[: int(callers)]))
            print(count, time.monotonic() - start, flush=True)


if __name__ == "__main__":
    main()
