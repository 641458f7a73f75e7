"""Which cells a cube lacks, what they cost, and how they form blocks and shards."""
