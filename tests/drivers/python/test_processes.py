"""What shows only in a process of its own: memory, forking and exiting."""

from judge import Judge
from programs import run_program


def test_large_transfers_take_flat_memory(url: str) -> None:
    growths = run_program(
        """
        import asyncio, re, time

        ROWS = "SELECT generate_series(1, 15000), repeat('x', 10000)"  # 150 MB

        def peak_megabytes():
            with open("/proc/self/status") as status:
                return int(re.search(r"VmHWM:\\s*(\\d+)", status.read())[1]) // 1000

        def consume(rows):
            for count, _ in enumerate(rows, 1):
                if count == 1:
                    time.sleep(0.5)  # a slow reader, behind which rows could pile up
            assert count == 15000

        async def stream():
            async with await pgkeel.AsyncConnection.connect(URL) as conn:
                assert sum([1 async for _ in conn.cursor().stream(ROWS)]) == 15000

        with pgkeel.connect(URL) as conn:
            conn.execute("CREATE TABLE sink (words text)")
            before = peak_megabytes()
            consume(conn.cursor().stream(ROWS))
            asyncio.run(stream())
            consume(conn.cursor("named").execute(ROWS))
            with conn.cursor().copy(f"COPY ({ROWS}) TO STDOUT") as copy:
                consume(copy.rows())
            with conn.cursor().copy("COPY sink FROM STDIN WHERE false") as copy:
                for _ in range(15000):
                    copy.write("x" * 10000 + "\\n")
            conn.rollback()
        print(peak_megabytes() - before)
        """,
        url,
    )
    assert int(growths) < 70


def test_a_fork_in_a_transaction_gets_a_clear_error_and_spares_its_parent(url: str) -> None:
    output = run_program(
        """
        import os, sys

        conn = pgkeel.connect(URL)
        conn.execute("SET LOCAL app.a = 'kept'")
        if os.fork() == 0:
            for use in (lambda: conn.execute("SELECT 1"), lambda: pgkeel.connect(URL)):
                try:
                    use()
                except pgkeel.InterfaceError as error:
                    print(error)
            conn.close()
            sys.exit()
        assert os.wait()[1] == 0
        print(conn.execute("SHOW app.a").fetchone()[0])
        """,
        url,
    )
    assert output.count("was forked") == 2
    assert output.endswith("kept\n")


def test_a_fork_while_nothing_is_held_leaves_both_sides_working(url: str) -> None:
    output = run_program(
        """
        import asyncio, os, subprocess, sys

        async def ask():
            async with await pgkeel.AsyncConnection.connect(URL) as conn:
                return await (await conn.execute("SELECT 'new'")).fetchone()

        conn = pgkeel.connect(URL, autocommit=True)
        for _ in range(3):
            conn.execute("SELECT 1")
            if os.fork() == 0:
                print(*conn.execute("SELECT 'inherited'").fetchone(), *asyncio.run(ask()))
                sys.exit()
            assert os.wait()[1] == 0
        with conn.transaction():
            subprocess.run(["true"], check=True)
            print(*conn.execute("SELECT 'parent'").fetchone())
        """,
        url,
    )
    assert output == "inherited new\n" * 3 + "parent\n"


def test_exiting_with_work_unfinished_is_quiet_and_keeps_nothing(url: str, judge: Judge) -> None:
    run_program(
        """
        conn = pgkeel.connect(URL)
        events = conn.listen("jobs")
        conn.execute("INSERT INTO numbers VALUES (1)")
        rows = conn.cursor().stream("SELECT generate_series(1, 1e12::int8)")
        next(rows)
        """,
        url,
    )
    judge.connection.execute("INSERT INTO numbers VALUES (1)")  # waits for the rollback
    assert judge.numbers() == [1]
