"""This package manages the time limit, the memory, the threads and the progress of a solve."""
