"""The clock, memory, threads and progress of a solve."""
