"""RQ completes jobs, dependent and failing ones too. usage: rq_jobs.py PORT"""

import sys

from redis import Redis
from rq import Queue, Worker


class PromptWorker(Worker):
    def unsubscribe(self):
        # RQ stops its listener only after unsubscribing. If the confirmation comes in between,
        # from any server, the listener sleeps for another minute and the worker waits for it.
        self.pubsub_thread.stop(timeout=0)
        super().unsubscribe()


connection = Redis("127.0.0.1", int(sys.argv[1]))
queue = Queue(connection=connection)

squares = [queue.enqueue("operator.mul", n, n) for n in range(5)]
last = queue.enqueue("operator.add", 1, 2, depends_on=squares)
failing = queue.enqueue("operator.truediv", 1, 0)

worker = PromptWorker([queue], connection=connection)
worker.work(burst=True, logging_level="CRITICAL")

assert [job.return_value() for job in squares] == [0, 1, 4, 9, 16]
assert last.return_value() == 3
assert queue.failed_job_registry.get_job_ids() == [failing.id]
assert queue.is_empty()
