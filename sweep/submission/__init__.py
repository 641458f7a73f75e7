"""`sweep submit`: a sweep as an array of batch jobs, and a job that merges their cubes."""
