import asyncio
import threading

from harness import until

from aifu_server.concurrency import threads
from aifu_server.concurrency.threads import Mailbox, Pool


async def run_all(pool, functions):
    """Returns what each function returned, once all have run in the pool."""
    loop = asyncio.get_running_loop()
    results = [loop.create_future() for _ in functions]
    for function, result in zip(functions, results, strict=True):
        pool.submit(lambda function, result: loop.call_soon_threadsafe(result.set_result, function()), function, result)
    return await asyncio.wait_for(asyncio.gather(*results), 20)


async def test_functions_that_block_all_run_at_once():
    barrier = threading.Barrier(20, timeout=10)
    assert sorted(await run_all(Pool(asyncio.get_running_loop()), [barrier.wait] * 20)) == list(range(20))


async def test_no_function_is_lost_or_repeated_while_threads_go_idle_and_end(monkeypatch):
    monkeypatch.setattr(threads, "_IDLE_SECONDS", 0.00005)
    pool, ran = Pool(asyncio.get_running_loop()), []
    for burst in range(100):
        await run_all(pool, [lambda number=number: ran.append(number) for number in range(3 * burst, 3 * burst + 3)])
    assert sorted(ran) == list(range(300))


async def test_an_idle_thread_is_used_again():
    pool = Pool(asyncio.get_running_loop())
    first = await run_all(pool, [threading.current_thread])
    until(lambda: pool._idle)
    assert await run_all(pool, [threading.current_thread]) == first


async def test_a_thread_ends_once_it_has_been_idle_for_a_while(monkeypatch):
    monkeypatch.setattr(threads, "_IDLE_SECONDS", 0.001)
    [thread] = await run_all(Pool(asyncio.get_running_loop()), [threading.current_thread])
    thread.join(10)
    assert not thread.is_alive()


async def test_a_function_waits_for_a_running_thread_when_no_more_can_be_started(monkeypatch, caplog):
    pool, began, may_end = Pool(asyncio.get_running_loop()), threading.Event(), threading.Event()
    first = asyncio.ensure_future(run_all(pool, [lambda: (began.set(), may_end.wait(10), threading.get_ident())[-1]]))
    await asyncio.to_thread(began.wait, 10)

    def refuse(thread):
        raise RuntimeError("can't start new thread")

    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        second = asyncio.ensure_future(run_all(pool, [threading.get_ident]))
        async with asyncio.timeout(10):
            while "No more threads" not in caplog.text:
                await asyncio.sleep(0)
    may_end.set()
    assert await second == await first


async def test_callbacks_run_on_the_loop_in_the_order_that_each_thread_posted_them():
    loop = asyncio.get_running_loop()
    mailbox, seen, done = Mailbox(loop), {name: [] for name in "abcd"}, asyncio.Event()

    def post_all(name):
        for number in range(500):
            mailbox.post(lambda number: seen[name].append((number, threading.get_ident())), number)

    await asyncio.gather(*(asyncio.to_thread(post_all, name) for name in seen))
    mailbox.post(done.set)
    await asyncio.wait_for(done.wait(), 10)
    assert list(seen.values()) == [[(number, threading.get_ident()) for number in range(500)]] * 4


async def test_a_callback_that_raises_is_logged_and_the_next_one_runs(caplog):
    mailbox, done = Mailbox(asyncio.get_running_loop()), asyncio.Event()
    mailbox.post(int, "no number")
    mailbox.post(done.set)
    await asyncio.wait_for(done.wait(), 10)
    assert "ValueError" in caplog.text


def test_a_post_to_a_closed_loop_is_dropped():
    loop, ran = asyncio.new_event_loop(), []
    loop.close()
    Mailbox(loop).post(ran.append, 1)
    assert ran == []
