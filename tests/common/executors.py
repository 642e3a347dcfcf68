"""An executor that needs no processes, and still sends only what pickles."""

import pickle
from concurrent.futures import ThreadPoolExecutor


class PicklingExecutor(ThreadPoolExecutor):
    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))
