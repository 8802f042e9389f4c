"""redis-py with its default settings. usage: redis_py.py PORT plain|cluster"""

import asyncio
import sys
import threading

import redis
import redis.asyncio

PORT = int(sys.argv[1])
HOST = "127.0.0.1"


def commands(client):
    assert client.set("py:text", b"\x00\xff\r\n", ex=1000)
    assert client.get("py:text") == b"\x00\xff\r\n"
    assert 0 < client.ttl("py:text") <= 1000
    assert client.hset("py:hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("py:hash") == {b"a": b"1", b"b": b"2"}
    assert client.zadd("py:zset", {"a": 1.5}) == 1
    assert client.zscore("py:zset", "a") == 1.5
    assert client.exists("py:text", "py:hash", "py:none") == 2
    try:
        client.incr("py:hash")
    except redis.ResponseError as error:
        assert "WRONGTYPE" in str(error)
    else:
        raise AssertionError("INCR of a hash succeeded")


def pipelines_and_scans(client):
    pipeline = client.pipeline(transaction=False)
    for n in range(300):
        pipeline.set(f"py:scan:{n}", n).get(f"py:scan:{n}")
    assert pipeline.execute()[1::2] == [b"%d" % n for n in range(300)]
    assert len(set(client.scan_iter("py:scan:*"))) == 300


def transactions(client):
    def double(pipeline):
        value = int(pipeline.get("{py}n"))
        pipeline.multi()
        pipeline.set("{py}n", value * 2)

    client.set("{py}n", 1)
    threads = [
        threading.Thread(target=client.transaction, args=(double, "{py}n"))
        for _ in range(8)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert client.get("{py}n") == b"256"


def scripts_and_locks(client):
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert [add(["py:sum"], [n]) for n in (2, 3)] == [2, 5]
    with client.lock("py:lock", timeout=1000):
        assert not client.lock("py:lock").acquire(blocking=False)
    assert not client.exists("py:lock")


def blocking_and_streams(client):
    threading.Timer(0.05, client.rpush, ("py:queue", "job")).start()
    assert list(client.blpop(["py:queue"], 0)) == [b"py:queue", b"job"]
    client.xgroup_create("py:stream", "group", mkstream=True)
    entry = client.xadd("py:stream", {"field": "value"})
    assert client.xreadgroup("group", "me", {"py:stream": ">"}, block=1000)
    assert client.xack("py:stream", "group", entry) == 1


def pubsub(client):
    with client.pubsub() as subscriber:
        subscriber.subscribe("py:news")
        assert subscriber.get_message(timeout=60)["type"] == "subscribe"
        client.publish("py:news", "hello")
        assert subscriber.get_message(timeout=60)["data"] == b"hello"


async def asynchronous(kind):
    async with kind(host=HOST, port=PORT) as client:
        counts = await asyncio.gather(*(client.incr("py:async") for _ in range(20)))
        assert sorted(counts) == list(range(1, 21))


def main():
    is_cluster = sys.argv[2] == "cluster"
    client = (redis.RedisCluster if is_cluster else redis.Redis)(HOST, PORT)
    if is_cluster:
        assert {node.port for node in client.get_nodes()} == {PORT}
    for check in (
        commands,
        pipelines_and_scans,
        transactions,
        scripts_and_locks,
        blocking_and_streams,
        pubsub,
    ):
        check(client)
    asyncio.run(
        asynchronous(redis.asyncio.RedisCluster if is_cluster else redis.asyncio.Redis)
    )


main()
