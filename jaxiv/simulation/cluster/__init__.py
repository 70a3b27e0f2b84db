"""One study on many machines: on an executor, in the shards of a job array, or on hosts that have joined."""
