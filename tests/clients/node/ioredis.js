// ioredis with its default settings. usage: ioredis.js PORT plain|cluster
import assert from "node:assert/strict";
import { once } from "node:events";
import { Cluster, Redis } from "ioredis";

const [port, kind] = process.argv.slice(2);
const address = { host: "127.0.0.1", port: Number(port) };
const isCluster = kind === "cluster";

function connect() {
  const client = isCluster ? new Cluster([address]) : new Redis(address);
  // Otherwise ioredis would reconnect and hide the fault.
  return client.on("error", assert.ifError);
}

const [client, other, subscriber] = [connect(), connect(), connect()];

const binary = Buffer.from([0, 255, 13, 10]);
await client.set("io:binary", binary, "EX", 1000);
assert.deepEqual(await client.getBuffer("io:binary"), binary);
await client.hset("io:hash", { a: "1" });
assert.deepEqual({ ...(await client.hgetall("io:hash")) }, { a: "1" });
await assert.rejects(client.incr("io:hash"), /WRONGTYPE/);

const pipeline = client.pipeline();
for (let n = 0; n < 300; n++) pipeline.set(`{io}scan:${n}`, n).get(`{io}scan:${n}`);
const replies = await pipeline.exec();
assert.deepEqual(replies.at(-1), [null, "299"]);

assert.deepEqual(await client.multi().incr("{io}a").incrby("{io}b", 2).exec(), [
  [null, 1],
  [null, 2],
]);
client.defineCommand("add", {
  numberOfKeys: 1,
  lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])",
});
assert.deepEqual([await client.add("io:sum", 2), await client.add("io:sum", 3)], [2, 5]);

const popped = other.blpop("io:queue", 0);
await client.rpush("io:queue", "job");
assert.deepEqual(await popped, ["io:queue", "job"]);

await subscriber.psubscribe("io:*");
const heard = once(subscriber, "pmessage");
await client.publish("io:news", "hello");
assert.deepEqual(await heard, ["io:*", "io:news", "hello"]);

const nodes = isCluster ? client.nodes("master") : [client];
assert.deepEqual(nodes.map((node) => node.options.port), [address.port]);
const scanned = await nodes[0].scanStream({ match: "{io}scan:*" }).toArray();
assert.equal(new Set(scanned.flat()).size, 300);

await client.watch("{io}a");
await other.incr("{io}a");
assert.equal(await client.multi().incr("{io}a").exec(), null);

await Promise.all([client, other, subscriber].map((each) => each.quit()));
