// BullMQ completes plain, delayed, retried and dependent jobs.
// usage: bullmq.js PORT[,PORT...] plain|cluster [JOBS]
// The producer uses the first port. Each port gets a worker; those after the first may go away.
import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { Cluster } from "ioredis";

const [portList, kind, count = "30"] = process.argv.slice(2);
const ports = portList.split(",").map(Number);

function options(port) {
  const address = { host: "127.0.0.1", port };
  // The braces keep a queue in one slot.
  return { prefix: "{bull}", connection: kind === "cluster" ? new Cluster([address]) : address };
}

async function work(job) {
  if (job.name === "flaky" && job.attemptsMade === 0) throw new Error("try again");
  if (job.name === "parent") return Object.values(await job.getChildrenValues()).sort();
  return job.data.n * 2;
}

// A job that was with a lost worker is handed out again after these times, 30 s by default.
const recovery = ports.length > 1 ? { lockDuration: 3000, stalledInterval: 1000, maxStalledCount: 100 } : {};
for (const port of ports) {
  const worker = new Worker("jobs", work, { ...options(port), ...recovery });
  worker.on("error", ports.length === 1 ? assert.ifError : () => {});
}

const queue = new Queue("jobs", options(ports[0]));
// By default it listens from its first XREAD, which can come after the first jobs have finished.
const events = new QueueEvents("jobs", { ...options(ports[0]), lastEventId: "0-0" }).setMaxListeners(0);
await events.waitUntilReady();
const result = async (job) => (await job).waitUntilFinished(events);

for (let start = 0; start < Number(count); start += 5) {
  const numbers = [0, 1, 2, 3, 4].map((n) => start + n);
  const results = await Promise.all(numbers.map((n) => result(queue.add("double", { n }))));
  assert.deepEqual(results, numbers.map((n) => n * 2));
}
assert.equal(await result(queue.add("double", { n: 4 }, { delay: 50 })), 8);
assert.equal(await result(queue.add("flaky", { n: 5 }, { attempts: 2 })), 10);

const children = [1, 2].map((n) => ({ name: "double", queueName: "jobs", data: { n } }));
const flow = await new FlowProducer(options(ports[0])).add({ name: "parent", queueName: "jobs", children });
assert.deepEqual(await result(flow.job), [2, 4]);
assert.equal(await queue.getCompletedCount(), Number(count) + 5);

// A worker whose proxy is gone would never close.
process.exit(0);
