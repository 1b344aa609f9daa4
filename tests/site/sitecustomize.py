"""The tests' Ray nodes and servers start hundreds of processes, which import faster with rarer collections."""

import gc

gc.set_threshold(50_000)
