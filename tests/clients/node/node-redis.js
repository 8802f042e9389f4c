// node-redis with its default settings. usage: node-redis.js PORT plain|cluster
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { createClient, createCluster, WatchError } from "redis";

const [port, kind] = process.argv.slice(2);
const url = `redis://127.0.0.1:${port}`;
const isCluster = kind === "cluster";

async function connect(options = {}) {
  const client = isCluster
    ? createCluster({ rootNodes: [{ url }], ...options })
    : createClient({ url, ...options });
  await client.connect();
  return client;
}

const [client, other] = [await connect(), await connect()];

await client.set("nr:text", "é\r\n", { expiration: { type: "EX", value: 1000 } });
assert.equal(await client.get("nr:text"), "é\r\n");
await client.hSet("nr:hash", { a: "1" });
assert.deepEqual({ ...(await client.hGetAll("nr:hash")) }, { a: "1" });
await assert.rejects(client.incr("nr:hash"), /WRONGTYPE/);

const numbers = Array.from({ length: 300 }, (_, n) => `${n}`);
await Promise.all(numbers.map((n) => client.set(`nr:scan:${n}`, n)));
assert.deepEqual(await Promise.all(numbers.map((n) => client.get(`nr:scan:${n}`))), numbers);

assert.deepEqual(await client.multi().incr("{nr}a").incrBy("{nr}b", 2).exec(), [1, 2]);
const script = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
assert.equal(await client.eval(script, { keys: ["nr:sum"], arguments: ["5"] }), 5);

const popped = other.blPop("nr:queue", 0);
await client.rPush("nr:queue", "job");
assert.equal((await popped).element, "job");

const subscriber = await connect();
let hear;
const heard = new Promise((resolve) => (hear = resolve));
await subscriber.subscribe("nr:news", hear);
await client.publish("nr:news", "hello");
assert.equal(await heard, "hello");

const cached = await connect({ RESP: 3, clientSideCache: {} });
await client.set("nr:cached", "old");
assert.equal(await cached.get("nr:cached"), "old");
await client.set("nr:cached", "new");
while ((await cached.get("nr:cached")) !== "new") await sleep(10);

if (isCluster) {
  assert.deepEqual([...new Set(client.masters.map((node) => `${node.port}`))], [port]);
} else {
  const scanned = new Set();
  for await (const keys of client.scanIterator({ MATCH: "nr:scan:*" })) {
    keys.forEach((key) => scanned.add(key));
  }
  assert.equal(scanned.size, 300);

  await client.watch("{nr}a");
  await other.incr("{nr}a");
  await assert.rejects(client.multi().incr("{nr}a").exec(), WatchError);
}

await Promise.all([client, other, subscriber, cached].map((each) => each.close()));
